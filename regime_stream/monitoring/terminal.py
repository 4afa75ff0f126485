"""The board on standard output: a live table on a terminal, and plain lines anywhere else."""

from datetime import UTC, datetime

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from regime_stream.charts.palette import regime_colours
from regime_stream.charts.wording import move_in_words, span_in_words
from regime_stream.monitoring.board import Board, Market, RegimeChange
from regime_stream.monitoring.logs import printable_line
from regime_stream.monitoring.monitor import Monitor
from regime_stream.monitoring.reading import Condition, Reading

_BAR_CELLS = 10
_LONGEST_NAME = 24
_LINES_AROUND_ROWS = 7
_PLAIN_WIDTH = 240
_MOST_REMARKS = 3


class LiveTable:
    """A table that is redrawn in place."""

    seconds_between_draws = 0.2

    def __init__(self, console: Console, monitor: Monitor, title: str) -> None:
        self._console = console
        self._monitor = monitor
        self._title = title
        self._live = Live(console=console, auto_refresh=False, transient=True)

    def on_change(self, change: RegimeChange) -> None:
        pass

    def draw(self) -> None:
        if not self._live.is_started:
            self._live.start()
        self._live.update(self._view(), refresh=True)

    def finish(self) -> None:
        self._live.stop()
        if self._monitor.board.markets:
            self._console.print(self._view(final=True))

    def _view(self, final: bool = False) -> RenderableType:
        board = self._monitor.board
        if not board.markets:
            return Text(f"Waiting for messages on {self._title} …", "dim")
        problems = [] if final else self._monitor.problems()[:_MOST_REMARKS]
        remarks = [Text(printable_line(problem), "bold") for problem in problems]
        remarks += [Text(line, "italic", no_wrap=True, overflow="ellipsis") for line in _warnings(board)]
        room = max(self._console.height - _LINES_AROUND_ROWS - len(remarks), 1)
        markets = board.by_urgency()
        # While all fit, each keeps its place; otherwise the calmest are the ones left out.
        if len(markets) <= room:
            markets.sort(key=lambda market: market.latest.symbol)
        footer = f"{len(markets):,} symbols, {board.received:,} messages on {self._title}"
        if len(markets) > room:
            footer = f"The {room} most turbulent of {footer}"
        rows = table(board, markets[:room], self._console.width, bars=self._console.encoding == "utf-8")
        return Group(rows, Text(footer, "dim", no_wrap=True, overflow="ellipsis"), *remarks)


class PlainLines:
    """A line for each change, and each second one for every symbol with news. `brief` leaves those out."""

    seconds_between_draws = 1.0

    def __init__(self, console: Console, monitor: Monitor, brief: bool) -> None:
        self._console = console
        self._board = monitor.board
        self._brief = brief
        self._shown: dict[str, tuple[bytes, str]] = {}

    def on_change(self, change: RegimeChange) -> None:
        if not self._brief:
            self._write(change.after, f"  changed from {change.before.regime}")

    def draw(self) -> None:
        if self._brief:
            return
        for symbol, market in self._board.markets.items():
            if self._shown.get(symbol) != (market.payload, self._board.condition(symbol).tag):
                self._write(market.latest)
        self._console.file.flush()

    def finish(self) -> None:
        self.draw()
        if self._brief and self._board.markets:
            markets = [market for _, market in sorted(self._board.markets.items())]
            self._console.width = _PLAIN_WIDTH
            self._console.print(table(self._board, markets, _PLAIN_WIDTH, bars=False))
            for line in _warnings(self._board):
                self._console.print(Text(_encodable(line, self._console)), soft_wrap=True)

    def _write(self, reading: Reading, note: str = "") -> None:
        tag = self._board.condition(reading.symbol).tag
        self._shown[reading.symbol] = (self._board.markets[reading.symbol].payload, tag)
        probabilities = " ".join(f"{name}={p:.3f}" for name, p in reading.regimes.items())
        line = (
            f"{_moment(reading.time, '%Y-%m-%dT%H:%M:%SZ')}  {reading.symbol}  {reading.regime}  "
            f"{probabilities}  drift={reading.drift:+.4f}  volatility={reading.volatility:.4f}"
            f"{note}{tag and '  '}{tag}"
        )
        self._console.file.write(_encodable(printable_line(line), self._console) + "\n")


def _encodable(line: str, console: Console) -> str:
    return line.encode(console.encoding, "backslashreplace").decode(console.encoding)


def _warnings(board: Board) -> list[str]:
    """The fits' warnings, those that most symbols share first."""
    symbols_of: dict[str, list[str]] = {}
    for symbol, condition in board.conditions.items():
        for warning in condition.warnings:
            symbols_of.setdefault(warning, []).append(symbol)
    lines = []
    for warning, (first, *others) in sorted(symbols_of.items(), key=lambda item: -len(item[1]))[
        :_MOST_REMARKS
    ]:
        more = f" and {len(others):,} more" if others else ""
        lines.append(f"Fit of {_name(first)}{more}: {printable_line(warning)}")
    return lines


def table(board: Board, markets: list[Market], width: int, *, bars: bool) -> Table:
    """A narrow terminal loses `since` and the bars first, and the drift last."""
    daily = all(market.latest.time.timestamp() % 86_400 == 0 for market in markets)
    scales = {tuple(market.latest.regimes) for market in markets}
    shared = next(iter(scales)) if len(scales) == 1 and len(markets[0].latest.regimes) <= 5 else None
    rows = [_cells(market, board.condition(market.latest.symbol), daily, shared) for market in markets]
    filled = [name for name in rows[0] if any(row[name] for row in rows)]
    widths = {name: max(len(name), *(row[name].cell_len for row in rows)) + 2 for name in filled}
    if not bars:
        widths.pop("", None)
    for spare in ("since", "", "time", "usual", "lasted", "drift"):
        if sum(widths.values()) > width:
            widths.pop(spare, None)
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in widths:
        numeric = name in ("drift", "volatility", "VaR", "lasted", "usual") or name.startswith("P(")
        grid.add_column(Text(name), justify="right" if numeric else "left", no_wrap=True)
    for row in rows:
        grid.add_row(*(row[name] for name in widths))
    return grid


def _cells(
    market: Market, condition: Condition, daily: bool, shared: tuple[str, ...] | None
) -> dict[str, Text]:
    reading, tag = market.latest, condition.tag
    colours = regime_colours(reading.regimes)
    if shared:
        chances = {f"P({_name(name)})": Text(f"{p:.1%}") for name, p in reading.regimes.items()}
    else:
        likeliest = sorted(reading.regimes.items(), key=lambda item: -item[1])[:3]
        chances = {"probabilities": Text(", ".join(f"{_name(name)} {p:.0%}" for name, p in likeliest))}
    error = f" +/-{2 * reading.drift_error:.0%}" if reading.drift_error else ""
    form = "%Y-%m-%d" if daily else "%Y-%m-%d %H:%M:%S"
    return {
        "symbol": Text.assemble((_name(reading.symbol), "bold"), (tag and f" {tag}", "italic")),
        # Padded to the longest name, so that the columns hold still when the regime changes.
        "regime": Text(
            _name(reading.regime).ljust(max(len(_name(name)) for name in reading.regimes)),
            f"bold {colours[reading.rank]}",
        ),
        "": _bar(list(reading.regimes.values()), colours),
        **chances,
        "drift": Text(f"{reading.drift:+7.1%}{error}"),
        "volatility": Text(f"{reading.volatility:.1%}"),
        "VaR": Text("" if reading.value_at_risk is None else move_in_words(reading.value_at_risk)),
        "lasted": _span(reading.lasted_seconds),
        "usual": _span(condition.usual_seconds(reading.regime)),
        "since": Text(_moment(reading.since, form), "dim"),
        "time": Text(_moment(reading.time, form), "dim"),
    }


def _span(seconds: float | None) -> Text:
    return Text("" if seconds is None else span_in_words(seconds))


def _bar(probabilities: list[float], colours: list[str]) -> Text:
    bar, total = Text(), 0.0
    for probability, colour in zip(probabilities, colours, strict=True):
        total = min(total + probability, 1.0)
        bar.append("━" * (round(total * _BAR_CELLS) - len(bar)), colour)
    return bar


def _name(text: str) -> str:
    text = printable_line(text)
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 3]}..."


def _moment(moment: datetime | None, form: str) -> str:
    return "" if moment is None else moment.astimezone(UTC).strftime(form)
