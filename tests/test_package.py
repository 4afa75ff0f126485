"""What an installed copy holds, and what it loads."""

import ast
import re
import subprocess
import sys
import tomllib
import zipfile
from collections import Counter
from importlib.metadata import packages_distributions
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import regime_stream

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]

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


def test_whatever_is_imported_is_declared():
    extras = [
        line for name in ("parquet", "kafka", "dask") for line in PROJECT["optional-dependencies"][name]
    ]
    declared = {Requirement(line).name for line in PROJECT["dependencies"] + extras}
    declared |= {"confluent-kafka", "distributed"}  # Quix Streams and Dask pin these
    sources = [*ROOT.glob("regime_stream/**/*.py"), *ROOT.glob("connectors/**/*.py")]
    imported = {
        name for path in sources for name in re.findall(r"^ *(?:from|import) (\w+)", path.read_text(), re.M)
    }
    imported.discard("polars")  # only for a table that is already one of its own
    homes = packages_distributions()
    foreign = imported & homes.keys() - {"regime_stream", "regime_connectors", *sys.stdlib_module_names}
    assert "llvmlite" in foreign
    assert [name for name in foreign if not declared & set(map(canonicalize_name, homes[name]))] == []


def test_numba_is_capped_and_an_intel_mac_gets_its_last_wheel():
    def newest(**machine):
        wanted = [each for each in map(Requirement, PROJECT["dependencies"]) if each.name == "numba"]
        ranges = [each.specifier for each in wanted if not each.marker or each.marker.evaluate(machine)]
        return max(minor for minor in range(100) if all(f"0.{minor}.1" in each for each in ranges))

    assert newest(sys_platform="darwin", platform_machine="x86_64") == 62
    assert 62 < newest(sys_platform="darwin", platform_machine="arm64") < 99


def test_type_checkers_see_the_names_that_load_lazily():
    tree = ast.parse(Path(regime_stream.__file__).read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    seen = {alias.asname: node.module for node in imports for alias in node.names if alias.asname}
    assert seen == regime_stream._HOMES


def test_every_class_has_a_docstring_and_a_name_of_its_own():
    sources = [*(ROOT / "regime_stream").rglob("*.py"), *(ROOT / "connectors").rglob("*.py")]
    nodes = (node for path in sources for node in ast.walk(ast.parse(path.read_bytes())))
    classes = [node for node in nodes if isinstance(node, ast.ClassDef)]
    assert [node.name for node in classes if not ast.get_docstring(node)] == []
    assert [name for name, count in Counter(node.name for node in classes).items() if count > 1] == []
