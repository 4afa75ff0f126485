"""What all plots share: their limits, their style, and users' text in a font that has it."""

from __future__ import annotations

import contextlib
import io
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager, ticker
from matplotlib.figure import Figure

from regime_stream.errors import DataError

FORMATS = ("png", "svg", "pdf")
MOST_SYMBOLS = 6
INK, FAINT, ALARM = "#1f2430", "#5c6370", "#a33f00"

_WIDTH, _LETTERS_A_LINE = 11, 150
_STYLE: Any = {
    "text.parse_math": False,  # a symbol such as $SPX is not a formula
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.alpha": 0.25,
    "legend.frameon": False,
}


class NotebookFigure(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png")
        return file.getvalue()


def check_plot(path: Path, symbols: int) -> None:
    if path.suffix[1:].lower() not in FORMATS:
        raise DataError(f"--plot {path}: the name must end in .{', .'.join(FORMATS)}")
    if symbols > MOST_SYMBOLS:
        raise DataError(
            f"--plot draws up to {MOST_SYMBOLS} symbols and there are {symbols}; pick one with --symbol"
        )
    if not path.parent.is_dir():
        raise DataError(f"--plot {path}: there is no folder {path.parent}")


@contextlib.contextmanager
def new_figure(heights: Sequence[float]) -> Iterator[tuple[Figure, list[Any]]]:
    """A figure, and a part of it for each symbol, so many inches high."""
    if len(heights) > MOST_SYMBOLS:
        raise DataError(
            f"a plot has up to {MOST_SYMBOLS} symbols and there are {len(heights)}; pick one with symbol="
        )
    with matplotlib.rc_context(_STYLE):
        figure = NotebookFigure(figsize=(_WIDTH, sum(heights)), dpi=110, layout="constrained")
        yield figure, list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)
    _make_legible(figure)


def caption(part: Any, title: str, lines: Iterable[str], fit_warnings: Iterable[str]) -> None:
    """A title and lines above a symbol's part, and its fit's warnings below."""
    lines = [piece for line in lines for piece in textwrap.wrap(line, _LETTERS_A_LINE)]
    # The layout makes room for one title only, so that one holds blank lines for the rest.
    heading = part.suptitle(title + "\n" * len(lines) + " ", x=0.008, ha="left", size=13, weight="bold")
    below: Any = {"xycoords": heading, "xytext": (0, -18), "textcoords": "offset points", "va": "top"}
    part.add_artist(
        matplotlib.text.Annotation("\n".join(lines), (0, 1), color=FAINT, linespacing=1.5, **below)
    )
    if notes := [textwrap.fill(f"Warning: {text}", _LETTERS_A_LINE, max_lines=3) for text in fit_warnings]:
        part.supxlabel("\n".join(notes[:4]), x=0.008, ha="left", size=9, color=ALARM)


def as_percent(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_formatter(ticker.FuncFormatter(lambda y, _: f"{100 * y:z,.6g}%".replace("-", "−")))


def _make_legible(figure: Figure) -> None:
    """Letters that the usual font lacks come from any installed one, or else are spelled by their codes."""
    texts = [
        text
        for text in figure.findobj(matplotlib.text.Text)
        if not text.get_text().replace("\n", "").isascii()
    ]
    usual = font_manager.findfont(font_manager.FontProperties(weight="bold"))
    missing = _lacking(usual, {letter for text in texts for letter in text.get_text()} - {"\n"})
    families = []
    for font in font_manager.fontManager.ttflist:
        # The Last Resort font has a box for every letter.
        if (
            missing
            and not font.name.startswith("Last")
            and (left := _lacking(font.fname, missing)) != missing
        ):
            families.append(font.name)
            missing = left
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
        text.set_text(text.get_text().translate({ord(letter): ascii(letter)[1:-1] for letter in missing}))
    if missing:
        warnings.warn(
            f"No installed font has {''.join(sorted(missing))[:8]!a}, so the plot shows such letters' codes. "
            f"Install one that does, such as Noto Sans CJK, and delete {matplotlib.get_cachedir()}/fontlist-*.json.",
            stacklevel=5,
        )


def _lacking(font_file: str, letters: set[str]) -> set[str]:
    try:
        font = font_manager.get_font(font_file)
    except (OSError, RuntimeError):
        return letters
    return {letter for letter in letters if not font.get_char_index(ord(letter))}
