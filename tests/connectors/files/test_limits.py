"""Oversized input is refused before the work, and any bytes give a result or a clear refusal."""

import errno
import gzip
import io
import random
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from regime_connectors.errors import InputError
from regime_connectors.files import Reader, ReadOptions
from regime_connectors.files.formats import json_files, opening
from regime_connectors.files.scan.spool import RowSpool
from tests.connectors.files import test_candles, test_exports, test_formats
from tests.support.market_files import CLOSES, only_series, scanned

PLAIN = test_exports.PLAIN.encode()


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "Date" + ",A" * 50_000 + "\n2024-01-02" + ",5" * 50_000, "line 1: .* 50,000 columns"),
        (lambda: zipped({f"{n}.csv": PLAIN for n in range(6)}), "limit of 5 files"),
        (lambda: zipped({"a.zip": zipped({f"{n}.csv": PLAIN for n in range(5)})}), "limit of 5 files"),
        (lambda: zipped({"a.csv": PLAIN + b"\n" * 2**21}), "200 times its size"),
        (lambda: gzip.compress(PLAIN + b"\n" * 2**21), "200 times its size"),
        (lambda: '{"a":' * 33 + "1" + "}" * 33, "deeper than the limit of 32"),
        (lambda: "[" * 10**5, "100,000 values|deeper"),
        (lambda: "[" + "[1]," * 10**5 + "[1]]", "100,000 values"),
        (lambda: PLAIN + b"x\n" * 101_000, "most lines are no rows of the table, such as line 42"),
    ],
)
def test_limits(tmp_path, monkeypatch, make, message):
    monkeypatch.setattr(opening, "MAX_TABLES", 5)
    monkeypatch.setattr(opening, "UNPACKING_ALLOWANCE", 2**20)
    monkeypatch.setattr(json_files, "MAX_JSON_VALUES", 100_000)
    with pytest.raises(InputError, match=message):
        scanned(tmp_path, make())


@pytest.mark.parametrize("empty", [b"\n", b" \r\n", b",\n"])
def test_a_spreadsheets_empty_rows_are_no_burden(tmp_path, empty):
    reader = scanned(tmp_path, PLAIN + empty * 200_000)
    assert (only_series(reader).values.tolist(), reader.warnings) == (CLOSES, [])


def test_a_cell_in_a_sheets_far_corner_ends_only_the_reading(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(content := io.BytesIO())
    with pytest.raises(InputError, match=r"can't be read as a workbook.*save the sheet as CSV"):
        scanned(tmp_path, content.getvalue())


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(RowSpool, "add", fail)
    with pytest.raises(OSError, match="temporary file") as caught:
        scanned(tmp_path, PLAIN)
    assert caught.value.filename == tempfile.gettempdir()


TEXTS = [
    *(text.encode() for group in (test_exports.DAILY, test_exports.INTRADAY) for text in group.values()),
    *(text.encode() for group in (test_candles.RANGES, test_formats.DATABASES) for text in group.values()),
]
DOCUMENTS = [test_formats.as_text(c).encode() for c in (test_formats.CANDLES | test_formats.TICKS).values()]
PACKED = [gzip.compress(PLAIN, mtime=0), Path(test_formats.EXPORTS, "bars.feather").read_bytes()]
INSERTS = [
    *(
        b"\n",
        b"\r",
        b",",
        b";",
        b'"',
        b" ",
        b"\0",
        b"\xff\xfe",
        b"-",
        b".",
        b"e999",
        b"9" * 30,
        "٣²".encode(),
    ),
    *(b"[", b"]", b"{", b"}", b"[],", b'"a":{},', b"null", b"NaN", b"\\ud800", b"9999-12-31", b"True"),
]
FLAGS = [{}] * 6 + [{"stamps": "start"}, {"timezone": "Asia/Tokyo"}, {"column": 2}, {"header_rows": 1}]


def mutated(data, dice):
    for _ in range(dice.choice([1, 1, 2, 5, 20])):
        start = dice.randrange(min(len(data), dice.choice([80, 400, 10**6])) + 1)
        stop = start + dice.choice([0, 0, 1, 3, 40])
        match dice.randrange(7):
            case 0:
                data = data[:start] + dice.randbytes(stop - start) + data[stop:]
            case 1:
                data = data[:start] + data[stop:]
            case 2:
                data = data[: max(start, 30)]
            case 3:
                data = data.replace(
                    data[start : start + 1] or b",", dice.choice(INSERTS), dice.choice([3, -1])
                )
            case _:
                data = data[:start] + dice.choice(INSERTS) + data[stop:]
    return data[:50_000]


def read_or_refuse(seed):
    dice = random.Random(seed)
    data = mutated(dice.choice(dice.choice([TEXTS, TEXTS, DOCUMENTS, DOCUMENTS, PACKED])), dice)
    with suppress(InputError):
        for ticks in Reader(io.BytesIO(data), ReadOptions(**dice.choice(FLAGS))).series().values():
            assert (ticks.times[1:] >= ticks.times[:-1]).all()
            assert not np.isinf(ticks.values).any()
            assert ticks.kind != "price" or not (ticks.values <= 0).any()
        return True
    return False


@pytest.mark.filterwarnings("error")
def test_any_bytes_give_a_result_or_a_refusal():
    assert 50 < sum(map(read_or_refuse, range(400))) < 350
