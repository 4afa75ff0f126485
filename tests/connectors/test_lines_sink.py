import json
import subprocess
import sys

import pytest

from regime_connectors.sinks import LinesSink
from regime_connectors.streams import Message

FILLING = """
import asyncio, pathlib, resource, sys
from regime_connectors.sinks import LinesSink
from regime_connectors.streams import Message
resource.setrlimit(resource.RLIMIT_FSIZE, (30, 30))
asyncio.run(LinesSink(pathlib.Path(sys.argv[1])).send([Message("state", "A", b'{"seq": 1}')] * 5))
"""


@pytest.mark.parametrize(
    ("before", "kept"),
    [
        (b'{"seq": 1}\n{"seq": 2, "pri', b'{"seq": 1}\n'),
        (b'{"se', b""),
        (b'{"seq": 1}\n\0\0\0', b'{"seq": 1}\n'),
        (b'{"seq": 1}', b'{"seq": 1}\n'),
        (b"somebody's note", b"somebody's note\n"),
    ],
)
async def test_half_a_message_goes_and_anything_else_stays(tmp_path, before, kept):
    (path := tmp_path / "out.jsonl").write_bytes(before)
    sink = LinesSink(path)
    await sink.open()
    await sink.send([Message("state", "A", b'{"seq": 2}')])
    assert path.read_bytes() == kept + b'{"seq": 2}\n'


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on a file's size")
def test_a_failed_write_names_the_file_and_leaves_whole_lines(tmp_path):
    path = tmp_path / "out.jsonl"
    done = subprocess.run([sys.executable, "-B", "-c", FILLING, path], capture_output=True, text=True)
    assert f"{path}: can't write: File too large" in done.stderr
    assert [json.loads(line) for line in path.read_text().splitlines()] == [{"seq": 1}] * 2
