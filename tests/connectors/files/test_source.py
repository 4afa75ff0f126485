"""Files and pipes as sources: replayed, paced, streamed and followed."""

import asyncio
import gzip
import os
from contextlib import aclosing, asynccontextmanager

import pytest

from regime_connectors.errors import InputError
from regime_connectors.files import FileSource
from regime_connectors.files.stream import following
from regime_connectors.records import Observation, Ticks
from regime_connectors.streams import Rereading
from tests.support.market_files import CLOSES, table


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(following, "POLL_SECONDS", 0.02)


def rows_of(batches):
    for item in (item for batch in batches for item in batch.items):
        if isinstance(item, Ticks):
            yield from (
                (item.symbol, *row) for row in zip(item.times.tolist(), item.values.tolist(), strict=True)
            )
        elif isinstance(item, Observation):
            yield item.symbol, item.time, item.value


@asynccontextmanager
async def running(source):
    """Gives a function that waits for so many further values."""
    values = asyncio.Queue()

    async def collect():
        async with aclosing(source.batches()) as groups:
            async for batches in groups:
                for *_, value in rows_of(batches):
                    values.put_nowait(value)

    async def take(count):
        async with asyncio.timeout(60):
            return [await values.get() for _ in range(count)]

    task = asyncio.create_task(collect())
    try:
        yield take
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
    assert values.empty()


def days(*numbers):
    return "".join(f"2024-01-{day:02},{100 + day}\n" for day in numbers)


def append(path, text):
    with path.open("a") as file:
        file.write(text)


async def test_symbols_are_merged_in_time_order(tmp_path):
    (path := tmp_path / "x.csv").write_text(
        "date,symbol,close\n2024-01-02,A,1\n2024-01-04,A,1.2\n2024-01-03,B,5\n"
    )
    rows = [row async for batches in FileSource(path).batches() for row in rows_of(batches)]
    assert [(symbol, value) for symbol, _, value in rows] == [("A", 1), ("B", 5), ("A", 1.2)]


async def test_no_row_comes_before_it_is_due(tmp_path):
    (path := tmp_path / "x.csv").write_text("Date,Close\n" + days(1, 2, 3, 6))
    now = asyncio.get_running_loop().time
    start = now()
    delays = [
        now() - start async for batches in FileSource(path, speed=864_000).batches() for _ in rows_of(batches)
    ]
    assert all(delay >= due for delay, due in zip(delays, [0, 0.1, 0.2, 0.5], strict=True))


async def test_a_pipe_streams_and_skips_late_rows(tmp_path, caplog):
    os.mkfifo(path := tmp_path / "pipe")
    async with running(FileSource(path)) as take:
        with await asyncio.to_thread(open, path, "wb", 0) as pipe:
            pipe.write(f"Date,Close\n{days(2, 3)}2024-01-05,1".encode())
            assert await take(2) == [102, 103]
            pipe.write(f"05\n{days(4, 8)}2024-01-09,109".encode())
            assert await take(2) == [105, 108]
        assert await take(1) == [109]
    assert "out of order, at line 5" in caplog.text


async def test_a_pipe_waits_for_the_row_that_tells_day_from_month(tmp_path, caplog):
    os.mkfifo(path := tmp_path / "pipe")
    async with running(FileSource(path)) as take:
        with await asyncio.to_thread(open, path, "wb", 0) as pipe:
            pipe.write(b"Date,Close\n11/01/2024,101\n12/01/2024,102\n")
            async with asyncio.timeout(60):
                while "--date-order" not in caplog.text:
                    await asyncio.sleep(0.01)
            pipe.write(b"15/01/2024,103\n")
            assert await take(3) == [101, 102, 103]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
async def test_a_newest_first_pipe_is_read_to_its_end(tmp_path, pack):
    os.mkfifo(path := tmp_path / "pipe")
    async with running(FileSource(path)) as take:
        text = table("Date,Close", "{t:%Y-%m-%d},{c}", newest_first=True)
        await asyncio.to_thread(path.write_bytes, pack(text.encode()))
        assert await take(len(CLOSES)) == CLOSES


async def test_following_takes_whole_new_lines(tmp_path):
    (path := tmp_path / "x.csv").write_text("Date,Close\n")
    async with running(FileSource(path, follow=True)) as take:
        append(path, days(2, 3) + "2024-01-04,1")
        assert await take(2) == [102, 103]
        append(path, "04\n" + days(5, 5) + "2024-01-08,10")
        assert await take(2) == [104, 105]
        append(path, "8\n")
        assert await take(1) == [108]


async def test_only_the_rows_that_were_there_are_a_backlog(tmp_path):
    (path := tmp_path / "x.csv").write_text("Date,Close\n" + days(2, 3))
    assert not FileSource(path, speed=10).in_backlog
    source = FileSource(path, follow=True)
    async with aclosing(source.batches()) as groups:
        while not list(rows_of(await anext(groups))):
            pass
        assert source.in_backlog
        append(path, days(4))
        await anext(groups)
        assert not source.in_backlog


async def test_following_goes_on_past_a_mistyped_year(tmp_path, caplog):
    (path := tmp_path / "x.csv").write_text("Date,Close\n" + days(2, 3) + "2204-01-04,104\n")
    async with running(FileSource(path, follow=True)) as take:
        assert await take(2) == [102, 103]
        append(path, "2204-01-05,105\n" + days(8))
        assert await take(1) == [108]
    assert "a time in the future, at line 5" in caplog.text


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("in_place", [False, True])
async def test_following_a_replaced_file_takes_only_new_rows(tmp_path, step, in_place):
    path = tmp_path / "x.csv"

    def export(*numbers, blank=()):
        rows = [*days(*numbers).splitlines(True), *(f"2024-01-{day:02},.\n" for day in blank)]
        (written := path if in_place else tmp_path / "new").write_text("Date,Close\n" + "".join(rows[::step]))
        written.replace(path)

    export(2, 3, 4, blank=[5])
    async with running(FileSource(path, follow=True)) as take:
        assert await take(3) == [102, 103, 104]
        export(3, 4, 5, 8)
        assert await take(2) == [105, 108]
        path.unlink()
        export(9)
        assert await take(1) == [109]


async def test_following_keeps_new_ticks_that_share_the_last_time(tmp_path):
    ticks = "time,price\n1700000000,5\n1700000001,6\n1700000001,6\n"
    (path := tmp_path / "x.csv").write_text(ticks)
    async with running(FileSource(path, follow=True)) as take:
        assert await take(3) == [5, 6, 6]
        append(path, "1700000001,6\n")
        assert await take(1) == [6]
        (tmp_path / "new").write_text(ticks + "1700000001,6\n1700000001,7\n")
        (tmp_path / "new").replace(path)
        assert await take(1) == [7]


async def test_a_bad_file_is_refused_at_the_start(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        FileSource(tmp_path / "absent.csv", follow=True)
    (path := tmp_path / "x.csv").write_bytes(bytes(100))
    with pytest.raises(InputError, match="binary"):
        await anext(FileSource(path, follow=True).batches())


@pytest.mark.parametrize("way", ["followed", "piped"])
async def test_rows_that_come_later_have_their_ranges_and_rolls(tmp_path, way):
    def candles(*rows):
        return "".join(f"2024-01-02 09:{m}:00,CL,{contract},{m + 1},{m - 1},{m},7\n" for m, contract in rows)

    first = "open_time,symbol,contract,high,low,close,volume\n" + candles((30, "H"), (35, "H"))
    path, seen = tmp_path / "x.csv", []
    os.mkfifo(path) if way == "piped" else path.touch()
    with open(path, "r+b", 0) as file:
        file.write(first.encode())
        async with asyncio.timeout(60), aclosing(FileSource(path, follow=True).batches()) as groups:
            async for (batch,) in groups:
                for item in batch.items:
                    if not isinstance(item, Rereading):
                        seen += item.observations() if isinstance(item, Ticks) else [item]
                if len(seen) == 2:
                    file.write(candles((40, "M")).encode())
                if len(seen) == 3:
                    break
    assert [row.roll for row in seen] == [False, False, True]
    last = seen[-1]
    assert (last.high, last.low, last.volume, last.stamps, last.length) == (41, 39, 7, "start", 300 * 10**9)
