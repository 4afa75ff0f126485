"""Results don't depend on where blocks and windows end, and agree with independent parsers."""

import itertools
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from regime_connectors.files.parse import lines
from regime_connectors.files.parse.stamps import TimeStyle, as_cells, read_stamps
from regime_connectors.files.scan import spool
from tests.support.market_files import only_series, scanned, table


@pytest.fixture
def tiny_pieces(monkeypatch):
    def use(size):
        monkeypatch.setattr(lines, "BLOCK_BYTES", size)
        monkeypatch.setattr(spool, "WINDOW_ROWS", 8)
        monkeypatch.setattr(spool, "_MARK_ROWS", 2)

    return use


def everything(reader):
    return reader.notes, {s: (t.times.tolist(), t.values.tobytes()) for s, t in reader.series().items()}


@pytest.mark.parametrize("size", [9, 61, 500])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_block_size_changes_nothing(tmp_path, tiny_pieces, size, encoding):
    def row(t, c, n, **_):
        odd = {3: "n/a", 11: "oops", 17: "0", 23: f'"{c:,}"', 29: "1,2", 31: "True"}.get(n, repr(c / 7))
        note = '"two\nlines"' if n % 9 == 0 else "é"
        return f"{t:%m/%d/%Y},{'AB'[n % 3 == 0]},{note},{odd}" + "\n" * (n == 20) + "\n# remark" * (n == 25)

    text = table("Title\n\nDate,Symbol,Note,Close", row, newest_first=True, footer="The end\n")
    content = text.replace("\n", "\r\n").encode(encoding)
    whole = everything(scanned(tmp_path, content))
    tiny_pieces(size)
    assert everything(scanned(tmp_path, content)) == whole


@pytest.mark.parametrize("arrangement", ["oldest first", "newest first", "by symbol", "shuffled"])
def test_any_arrangement_comes_out_in_time_order(tmp_path, tiny_pieces, arrangement):
    random = np.random.default_rng(1)
    steps = random.integers(arrangement == "shuffled", 3, 300)
    rows = [
        (1_700_000_000 + t, "ABC"[random.integers(3)], 1000 + n)
        for n, t in enumerate(np.cumsum(steps).tolist())
    ]
    arranged = {
        "oldest first": rows,
        "newest first": rows[::-1],
        "by symbol": sorted(rows, key=lambda row: row[1]),
        "shuffled": [rows[n] for n in random.permutation(len(rows))],
    }[arrangement]
    tiny_pieces(400)
    reader = scanned(tmp_path, "time,symbol,price\n" + "".join("{},{},{}\n".format(*row) for row in arranged))
    for symbol, ticks in reader.series().items():
        expected = [(time * 10**9, price) for time, name, price in rows if name == symbol]
        assert list(zip(ticks.times.tolist(), ticks.values.tolist(), strict=True)) == expected
    windows = [np.concatenate([ticks.times for ticks in window]) for window in reader.windows()]
    assert all(earlier.max() < later.min() for earlier, later in itertools.pairwise(windows))
    assert max(map(len, windows)) < 50


def test_times_longer_than_any_in_the_sample_are_not_cut(tmp_path):
    rows = [f"{datetime(2024, 1, 1) + timedelta(seconds=n)},5" for n in range(1100)]
    text = "\n".join(["time,price", *rows, "2024-01-01 03:00:00.123456789+02:00,5"])
    assert only_series(scanned(tmp_path, text)).times[-1] == np.datetime64(
        "2024-01-01T01:00:00.123456789"
    ).astype(int)


@given(st.lists(st.floats(1e-12, 1e12), min_size=1, max_size=20))
def test_values_are_read_to_the_last_bit(tmp_path_factory, prices):
    text = "time,price\n" + "".join(f"{1_700_000_000 + n},{price!r}\n" for n, price in enumerate(prices))
    assert only_series(scanned(tmp_path_factory.mktemp("bits"), text)).values.tolist() == prices


_FORMATS = [
    "%Y-%m-%dT%H:%M:%S.%f%z",
    "%d/%m/%Y %I:%M:%S.%f %p %z",
    "%a, %d %b %Y %H:%M:%S,%f %z",
    "%Y%m%d %H%M%S%f%z",
]


@given(
    st.lists(
        st.tuples(
            st.datetimes(datetime(1700, 1, 1), datetime(2200, 1, 1)),
            st.integers(-48, 56),
            st.sampled_from(_FORMATS),
        ),
        min_size=1,
    )
)
def test_times_agree_with_the_standard_library(cases):
    moments = [
        (time.replace(tzinfo=timezone(timedelta(minutes=15 * zone))), form) for time, zone, form in cases
    ]
    found = read_stamps(as_cells([moment.strftime(form) for moment, form in moments]), TimeStyle("dmy")).times
    start = datetime(1970, 1, 1, tzinfo=UTC)
    assert found.tolist() == [(moment - start) // timedelta(microseconds=1) * 1000 for moment, _ in moments]
