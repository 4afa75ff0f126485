"""The chart's script and style as text, to serve or to put inside a page. chart.js documents the calls."""

from importlib.resources import files

_SCRIPTS = ("scales.js", "drawing.js", "chart.js")


def chart_script() -> str:
    """A classic script that defines the one global `RegimeChart`."""
    parts = "\n".join(_read(name) for name in _SCRIPTS)
    return f'const RegimeChart = (() => {{\n"use strict";\n{parts}\nreturn Chart;\n}})();\n'


def chart_style() -> str:
    return _read("chart.css")


def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
