import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regime_connectors.errors import ConnectorError, InputError
from regime_connectors.streams import Message
from regime_stream import ModelError
from regime_stream.service.assembly import serve
from regime_stream.service.checkpoints import FILE_NAME, Checkpoints
from regime_stream.service.committing import DurableCommitter
from regime_stream.service.outbox import Outbox
from regime_stream.tracking.history import TickHistory
from tests.support.services import (
    MODEL,
    Collector,
    Feed,
    observations,
    posteriors,
    price_ticks,
    running,
    write_csv,
)

# Made by an earlier run on SAMPLE_TICKS[:3], stopped with its sink away. Never make it again.
SAMPLE = Path(__file__).parent.parent / "data" / "checkpoint_format_1.sqlite"
SAMPLE_TICKS = [{"time": 1_600_000_020 + 60 * n, "price": p} for n, p in enumerate([100, 100.1, 99.8, 99.9])]


async def test_the_first_format_is_still_read(tmp_path):
    shutil.copy(SAMPLE, tmp_path / FILE_NAME)
    async with running(feed := Feed(), sink := Collector(), state_dir=tmp_path):
        feed.put(*observations(SAMPLE_TICKS[3:]))
        states = await sink.wait_for(3)
    assert [state["seq"] for state in states] == [1, 2, 3]
    np.testing.assert_allclose(
        [state["probabilities"] for state in states], posteriors(SAMPLE_TICKS), atol=1e-9
    )


def test_two_services_cannot_share_a_folder(tmp_path):
    with closing(Checkpoints(tmp_path)), pytest.raises(InputError, match="in use by another service"):
        Checkpoints(tmp_path)
    Checkpoints(tmp_path).close()


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"rubbish" * 1000,
        lambda data: data[: len(data) // 2],
        lambda data: data[:4096] + bytes(len(data) - 4096),
        lambda data: data.replace(b"precious", b"precioux"),
    ],
)
def test_damage_is_reported_and_kept(tmp_path, damage):
    with closing(Checkpoints(tmp_path)) as checkpoints:
        checkpoints.commit([("symbols", "A", b"precious")])
    path = tmp_path / FILE_NAME
    path.write_bytes(damaged := damage(path.read_bytes()))
    for _ in range(2):
        with pytest.raises(InputError, match="damaged"):
            Checkpoints(tmp_path)
    assert path.read_bytes() == damaged


def test_a_damaged_log_is_reported_and_kept(tmp_path):
    Checkpoints(tmp_path).close()
    (log := tmp_path / f"{FILE_NAME}-wal").write_bytes(b"rubbish" * 1000)
    with pytest.raises(InputError, match="damaged"):
        Checkpoints(tmp_path)
    assert log.read_bytes() == b"rubbish" * 1000


@pytest.mark.parametrize(
    "damage",
    [
        lambda log: log.unlink(),
        lambda log: log.write_bytes(log.read_bytes()[:-100]),
        lambda log: log.write_bytes(log.read_bytes().replace(b"second", b"secone")),
    ],
)
def test_a_log_that_has_lost_commits_is_reported(tmp_path, damage):
    """SQLite by itself would open each of these at an earlier commit."""
    with closing(Checkpoints(tmp_path / "live")) as checkpoints:
        for body in (b"first", b"second", b"third"):
            checkpoints.commit([("symbols", "A", body)])
        checkpoints.sync()
        for name in ("sound", "damaged"):  # as a kill would leave it
            shutil.copytree(tmp_path / "live", tmp_path / name)
    with closing(Checkpoints(tmp_path / "sound")) as checkpoints:
        assert list(checkpoints.rows("symbols")) == [("A", b"third")]
    damage(tmp_path / "damaged" / f"{FILE_NAME}-wal")
    for _ in range(2):
        with pytest.raises(InputError, match=r"damaged.*commits are missing"):
            Checkpoints(tmp_path / "damaged")


def test_nothing_is_saved_after_a_commit_that_failed(tmp_path):
    with closing(Checkpoints(tmp_path)) as checkpoints:
        checkpoints._db.execute("PRAGMA max_page_count = 50")
        for body in (bytes(10**6), b"would fit"):
            with pytest.raises(ConnectorError, match="disk is full"):
                checkpoints.commit([("symbols", "A", body)])
        with pytest.raises(ConnectorError, match="disk is full"):
            checkpoints.sync()  # which would let the lost input be acknowledged
    with closing(Checkpoints(tmp_path)) as checkpoints:
        assert not list(checkpoints.rows("symbols"))


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    Checkpoints(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="upgrade"):
        Checkpoints(tmp_path)


async def test_input_is_acknowledged_only_after_a_sync(tmp_path, monkeypatch):
    feed, seen_at_sync, sync = Feed(), [], Checkpoints.sync
    async with running(feed, Collector(), state_dir=tmp_path):
        monkeypatch.setattr(
            Checkpoints, "sync", lambda self: (sync(self), seen_at_sync.append(feed.acknowledged))
        )
        feed.put(*observations(price_ticks(3)))
        await feed.settled()
    assert seen_at_sync[0] == 0


async def test_what_follows_a_refit_is_not_published_before_the_refit_is_on_the_disk(tmp_path):
    outbox, message = Outbox([Collector()], 10), Message("state", "A", b"{}")
    with closing(Checkpoints(tmp_path)) as checkpoints:
        committer = DurableCommitter(outbox, checkpoints)
        committer.commit([], [message], reproducible=True)
        committer.commit([("models", "A", b"refitted")], [])
        committer.commit([], [message], reproducible=True)
        assert outbox.depth == 1
        committer.finish()
        committer.commit([], [message], reproducible=True)
        assert outbox.depth == 3


async def test_a_file_that_has_grown_gives_only_its_new_rows(tmp_path):
    ticks, sink = price_ticks(2500), Collector()
    for count in (1200, 1200, 2500):
        await serve(
            write_csv(tmp_path / "A.csv", ticks[:count]), sink, model=MODEL, state_dir=tmp_path / "state"
        )
    assert [state["seq"] for state in sink.bodies()] == list(range(1, 2500))
    assert not sink.bodies("error")
    np.testing.assert_allclose(
        [state["probabilities"] for state in sink.bodies()], posteriors(ticks), atol=1e-9
    )
    with pytest.raises(ModelError, match="give it again"):
        await serve(tmp_path / "A.csv", sink, state_dir=tmp_path / "state")


@given(st.lists(st.tuples(st.integers(0, 300), st.none() | st.integers(0, 400)), max_size=6))
def test_saved_pages_always_add_up_to_the_history(rounds):
    history, pages, time = TickHistory(), {}, 0
    for count, keep in rounds:
        for _ in range(count):
            time += 2
            if time % 3 == 0 and history:
                history.pop()
            history.append((time, float(time), 2.0, 1.0, 5.0, False))
        if keep is not None:
            history.keep_last(keep)
        pages |= history.changed_pages()
        restored = TickHistory()
        for body in filter(None, map(pages.get, sorted(pages))):
            restored.load_page(body)
        assert list(restored.ticks("A").observations()) == list(history.ticks("A").observations())
