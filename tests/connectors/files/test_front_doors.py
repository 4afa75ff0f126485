"""`inspect`, `read_prices`, and the CSV that we write ourselves."""

import csv
import dataclasses
import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from regime_connectors.files import ReadOptions, read_prices
from regime_connectors.files.writing import csv_cell
from regime_stream.cli import inspect, main


def run(*arguments, text=None):
    return CliRunner().invoke(main, list(map(str, arguments)), text, catch_exceptions=False)


def test_inspect_gives_values_as_in_the_file():
    text = "Date,Return\n2024-01-04,-0.5\n2024-01-03,.\n2024-01-02,1.25\n"
    result = run(
        "inspect", "-", "--json", "--kind", "simple_return", "--scale", "0.01", "--symbol", "X", text=text
    )
    found = json.loads(result.stdout)
    assert found["series"] == [
        {
            "symbol": "X",
            "column": "Return",
            "kind": "simple_return",
            "observations": 2,
            "first_time": "2024-01-02T00:00:00",
            "last_time": "2024-01-04T00:00:00",
            "first_value": 1.25,
            "last_value": -0.5,
        }
    ]
    assert found["notes"] == result.stderr.splitlines()
    assert "newest first; skipped 1 missing value" in result.stderr


def test_inspect_keeps_a_files_text_from_steering_the_terminal():
    result = run(
        "inspect", "-", text="Date,Some name\x1b[2J\n" + "".join(f"2024-01-1{n},5\n" for n in range(9))
    )
    assert "Some name\\x1b[2J" in result.stdout
    assert "\x1b" not in result.output


def test_bad_input_exits_with_2(tmp_path):
    result = run("inspect", tmp_path / "absent.csv")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "absent.csv: No such file" in result.stderr


def test_every_choice_has_a_flag():
    assert {field.name for field in dataclasses.fields(ReadOptions)} < {
        p.name for p in inspect.command.params
    }


def test_read_prices(tmp_path):
    (path := tmp_path / "x.csv").write_text("Date,AA,BB\n2024-01-03,11,0\n2024-01-02,10,20\n")
    with pytest.warns(UserWarning, match="line 2"):
        frame = read_prices(path)
    days = pd.to_datetime(["2024-01-02", "2024-01-02", "2024-01-03"], utc=True)
    assert frame.to_dict("list") == {"time": list(days), "symbol": ["AA", "BB", "AA"], "price": [10, 20, 11]}


def test_read_prices_keeps_the_time_of_a_missing_return():
    frame = read_prices(io.StringIO("date,log_return\n2024-01-02,0.01\n2024-01-03,\n2024-01-04,-0.02\n"))
    np.testing.assert_array_equal(frame["log_return"], [0.01, np.nan, -0.02])


@pytest.mark.parametrize("symbol", ["=1+1", "+A", "-A", "@SUM(1)", 'a,"b";=c'])
def test_text_that_we_write_is_no_formula_and_reads_back(symbol):
    text = f"time,symbol,price\n2024-01-02,{csv_cell(symbol)},5\n"
    assert list(csv.reader(io.StringIO(text)))[1][1][0] not in "=+-@"
    assert read_prices(io.StringIO(text))["symbol"].tolist() == [symbol]


def test_our_own_output_reads_back(tmp_path):
    model = {"generator": [[-3, 3], [6, -6]], "drift": [0.17, -0.25], "sigma": [0.11, 0.29]}
    (path := tmp_path / "model.json").write_text(json.dumps(model))
    simulated = run("simulate", "--model", path).stdout
    filtered = run("filter", "-", "--model", path, text=simulated).stdout
    for text, column in ((simulated, "price"), (filtered, "log_return")):
        expected = [float(row[column]) for row in csv.DictReader(io.StringIO(text))]
        assert read_prices(io.StringIO(text))[column].tolist() == expected
