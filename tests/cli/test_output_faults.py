"""Full disks, and standard output that isn't UTF-8."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile

import pytest
from click.testing import CliRunner

from regime_connectors.files.scan import spool
from regime_stream.cli import main
from tests.support.programs import COMMAND
from tests.support.services import MODEL, price_ticks, write_csv

resource = pytest.importorskip("resource")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MODEL.save("model.json")
    write_csv(tmp_path / "A.csv", price_ticks(600))


@contextlib.contextmanager
def files_up_to(size):
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    ("words", "place"),
    [
        ("filter A.csv --model model.json --out out.csv", "out.csv"),
        ("filter A.csv --model model.json --plot out.png", "out.png"),
        ("fit A.csv --out out.json", "out.json"),
        ("simulate --model model.json --out out.csv", "out.csv"),
        ("backtest A.csv --model model.json --out out", "out/"),
        ("run --source A.csv --model model.json --sink out.jsonl", "out.jsonl"),
        ("run --source A.csv --model model.json --sink - --state-dir state", "checkpoint.sqlite: can't save"),
    ],
)
def test_a_failed_write_names_its_file(words, place, tmp_path, monkeypatch):
    # Once with room, so that whatever caches code or fonts has done so.
    assert (
        CliRunner()
        .invoke(main, words.replace(" out", " first").replace(" state", " first").split())
        .exit_code
        == 0
    )
    with files_up_to(100):
        result = CliRunner().invoke(main, words.split())
    assert isinstance(result.exception, SystemExit)
    assert place in result.stderr.splitlines()[-1]
    assert not list(tmp_path.rglob("*.tmp"))


@pytest.mark.parametrize("source", ["A.csv", "-"])
def test_a_failed_write_to_a_temporary_file_names_its_folder(source, tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "_IN_MEMORY_BYTES", 10)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with files_up_to(100):
        result = CliRunner().invoke(
            main, ["filter", source, "--model", "model.json"], (tmp_path / "A.csv").read_text()
        )
    assert all(part in result.stderr for part in (f"{tmp_path}: ", "TMPDIR", "File too large"))


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize("words", ["inspect A.csv", "--help"])
def test_a_full_standard_output_is_named(words):
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, *words.split()], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1] == "Error: standard output: No space left on device"


@pytest.mark.parametrize(
    "words",
    ["backtest 日経.csv --model model.json --out out", "fit 日経.csv --out m.json", "inspect 日経.csv"],
)
def test_text_survives_the_encoding_of_a_pipe_on_windows(words):
    os.rename("A.csv", "日経.csv")
    result = CliRunner(charset="cp1252").invoke(main, words.split())
    assert result.exit_code == 0, result.exception
    assert "\\u65e5\\u7d4c" in result.stdout
