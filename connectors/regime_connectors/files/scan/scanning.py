"""One pass over one table: plan from its top, parse its blocks in threads, and say what was done."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from regime_connectors.files.detect.plan import later_doubts, make_plan
from regime_connectors.files.detect.sample import SAMPLE_LINES, take_sample
from regime_connectors.files.formats.opening import TableStream
from regime_connectors.files.options import ReadOptions
from regime_connectors.files.parse.lines import Lines, TextBlock
from regime_connectors.files.report import counted
from regime_connectors.files.scan.rows import ValueRows
from regime_connectors.files.scan.table import ParsedBlock, TableParser

_THREADS = 2
_SAMPLE_BYTES = 2**23


def scan(
    part: TableStream,
    options: ReadOptions,
    keep: Callable[[ValueRows, NDArray[np.int64]], None],
    *,
    growing: bool,
    numbered: bool,
) -> tuple[TableParser, Lines]:
    """Passes each block's rows and lines to `keep`. A `growing` file's last line counts only once it has its end."""
    options = part.settled(options)
    finish = not (growing and part.plain)

    def blocks() -> Iterator[TextBlock]:
        return Lines(part.name, options.encoding).read(part.open(), finish=finish)

    sample = take_sample(part.name, _top(blocks(), options.skip_rows or 0), options)
    plan = make_plan(sample, options, lambda: (b.after(sample.lines_above) for b in blocks()), part.zone)
    table = TableParser(plan, part.stem, options, growing=growing, numbered=numbered)
    lines = Lines(part.name, options.encoding)
    last: deque[TextBlock] = deque(maxlen=2)
    with ThreadPoolExecutor(_THREADS, "reader") as pool:
        waiting: deque[Future[ParsedBlock]] = deque()
        for block in lines.read(part.open(), finish=finish, width=sample.width):
            last.append(block)
            waiting.append(pool.submit(table.parse, block))
            if len(waiting) > _THREADS:
                keep(table.take(waiting.popleft().result()), table.taken_lines)
        for parsed in waiting:
            keep(table.take(parsed.result()), table.taken_lines)
    table.finish()
    table.doubts += [*part.warnings, *later_doubts(plan, options, last)]
    return table, lines


def _top(blocks: Iterator[TextBlock], skipped: int) -> bytes:
    pieces, size, count = [], 0, 0
    for block in blocks:
        pieces.append(block.text)
        count += block.text.count(b"\n")
        size += len(block.text) if count > skipped else 0
        if count >= skipped + SAMPLE_LINES or size > _SAMPLE_BYTES:
            break
    return b"".join(pieces)


def describe(table: TableParser, lines: Lines, options: ReadOptions, remark: str = "") -> str:
    """One line that says what was chosen and what was skipped."""
    chosen = [remark, *table.plan.choices()]
    if lines.encoding not in (None, "utf-8"):
        guessed = not (options.encoding or str(lines.encoding).startswith("utf"))
        chosen.append(str(lines.encoding) + " (a guess; see --encoding)" * guessed)
    if table.order.newest_first:
        chosen.append("newest first")
    if table.naive and not table.whole_days:
        chosen.append("times with no zone taken as UTC (see --timezone)")
    elif table.plan.zone and table.zoned:
        chosen.append(f"zone {table.plan.zone}" + ", as it says" * (not options.timezone))
    if table.moves_times:
        chosen.append("times moved to each candle's end")
    skipped = [
        counted(count, noun)
        for count, noun in (
            (len(table.plan.sample.titles), "title line"),
            (table.repeated_headers, "repeated header"),
            (table.missing, "missing value"),
            (sum(tally.count for tally in table.skipped.values()) + table.late.count, "bad row"),
        )
        if count
    ]
    if table.footer:
        skipped.append(f"a footer from line {table.footer.lines[0]}")
    rows = "" if table.live else f"{counted(table.rows, 'row')}; "
    return f"{table.name}: {rows}{'; '.join(filter(None, chosen))}" + (
        f"; skipped {', '.join(skipped)}" * bool(skipped)
    )


def warnings_about(table: TableParser, lines: Lines) -> list[str]:
    found = table.warnings()
    if lines.undecodable_line:
        found.append(
            f"{table.name}, line {lines.undecodable_line}: some bytes aren't {lines.encoding}; see --encoding"
        )
    if misplaced := table.order.misplaced:
        local = table.naive and not table.whole_days
        found.append(
            f"{table.name}: {counted(misplaced.count, 'row')} out of order, at {misplaced.places()}; sorted by time "
            "(see --out-of-order" + (", or --timezone if the clocks went back)" if local else ")")
        )
    return found
