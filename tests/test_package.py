"""What an installed copy holds, and what it loads."""

import ast
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

import regime_stream

ROOT = Path(__file__).parents[1]

HELP = """
import sys
from regime_stream.cli import COMMANDS, main
for words in [[], *([name] for name in COMMANDS)]:
    main([*words, "--help"], standalone_mode=False)
print(sorted({"numba", "pandas", "scipy", "matplotlib"} & set(sys.modules)), file=sys.stderr)
"""


def test_help_loads_no_heavy_library():
    done = subprocess.run([sys.executable, "-c", HELP], capture_output=True, text=True, check=True)
    assert done.stdout.count("Usage:") == 10
    assert done.stderr.strip() == "[]"


def test_the_wheel_holds_the_pages_and_the_example(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    expected = {
        path.relative_to(package.parent).as_posix()
        for package in (ROOT / "regime_stream", ROOT / "connectors" / "regime_connectors")
        for path in package.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert "regime_stream/example/SOURCE.txt" in expected
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name} == expected


def test_type_checkers_see_the_names_that_load_lazily():
    tree = ast.parse(Path(regime_stream.__file__).read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    seen = {alias.asname: node.module for node in imports for alias in node.names if alias.asname}
    assert seen == regime_stream._HOMES
