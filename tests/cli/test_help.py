import re

import click
import pytest
from click.testing import CliRunner

from regime_stream.cli import COMMANDS, main


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_a_few_first_flags_and_every_flag_once(name):
    text, command = CliRunner().invoke(main, [name, "--help"]).output, main.get_command(None, name)
    flags = [max(option.opts, key=len) for option in command.params if isinstance(option, click.Option)]
    assert sorted(re.findall(r"^  (--[\w-]+)", text.split("Example:")[1], re.MULTILINE)) == sorted(flags)
    example, first = re.search(r"Example:\n(.*)\n\nStart with these:\n((?:.+\n)+)", text).groups()
    assert example.split()[:2] == ["regime-stream", name]
    assert set(re.findall(r"--[\w-]+", example)) <= set(re.findall(r"^  (--[\w-]+)", first, re.MULTILINE))
    assert first.count("\n  --") < 8
    if name not in ("demo", "simulate"):
        assert text.split("Other options:")[1].split()[:2] == ["-h,", "--help"], "a flag has no subject"
