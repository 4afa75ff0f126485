"""The docs' examples run, their links lead somewhere, and the flags that they name exist."""

import os
import re
import shlex
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import click
import pytest

import regime_stream
from regime_stream import Model
from regime_stream.cli import COMMANDS, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=[page.name for page in PAGES])


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)
    return [(language, code) for language, code in found if language in languages]


@pytest.fixture
def folder(tmp_path):
    rates = files("regime_stream").joinpath("example/ecb_euro_rates.csv").read_text()
    (tmp_path / "rates.csv").write_text(rates)
    (tmp_path / "prices.csv").write_text(
        "".join(",".join(row.split(",")[:2]) + "\n" for row in rates.splitlines())
    )
    model = Model([[-1, 1], [2, -2]], [0, 0], [0.07, 0.13], states=["calm", "turbulent"], clock="weekdays")
    model.save(tmp_path / "model.json")
    return tmp_path


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh", "python")], ids=lambda page: page.name
)
def test_examples_run_in_order(page, folder):
    """`console` and `py` fences need a broker or a venue, and are run by other tests."""
    lines = [
        code
        if language == "python"
        else f"__import__('subprocess').run(['bash', '-ec', {code!r}], check=True)\n"
        for language, code in blocks(page, "sh", "python")
    ]
    environment = os.environ | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    }
    done = subprocess.run(
        [sys.executable, "-c", "".join(lines)], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]


@each_page
def test_commands_use_flags_that_exist(page):
    script = "".join(code for _, code in blocks(page, "sh", "console")).replace("\\\n", " ")
    wrong = []
    for name, rest in re.findall(rf"regime-stream ({'|'.join(COMMANDS)})\b([^\n|#]*)", script):
        command = main.get_command(click.Context(main), name)
        known = {
            "--help",
            *(flag for option in command.params for flag in option.opts + option.secondary_opts),
        }
        wrong += [
            (name, word)
            for word in shlex.split(rest)
            if word.startswith("--") and word.split("=")[0] not in known
        ]
    assert not wrong


@each_page
def test_links_lead_somewhere(page):
    broken = []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor and path.exists() else []
        anchors = {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
        if not path.exists() or (anchor and anchor not in anchors):
            broken.append(f"{target}#{anchor}")
    assert not broken


def test_every_page_and_public_name_is_listed():
    readme, library = (ROOT / "README.md").read_text(), (ROOT / "docs" / "library.md").read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    assert [
        name
        for name in regime_stream.__all__
        if f"`{name}`" not in library or not getattr(regime_stream, name)
    ] == []
