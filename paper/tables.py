"""Each method's error against `exact`, and its time for a step beside the paper's."""

import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from benchmarks.measure import best_seconds
from paper.studies import FILTERS, Study, make_filter
from regime_stream.dynamics import Floats
from regime_stream.filtering.regime_filter import RegimeFilter

SEED = 1
_BATCH_REPEATS = 50


def errors(study: Study, count: int) -> str:
    """The largest error in any probability over one simulated path for each case."""
    header, columns, clipped = ["method"], [], []
    for model, h in study.cases():
        z = model.simulate(np.full(count, h), seed=SEED).z
        filters = {name: make_filter(model, name) for name in FILTERS}
        found = {name: live.run(z, h).probabilities for name, live in filters.items()}
        exact = found.pop("exact")
        header.append(f"σ = {model.sigma[0]:g}, h = {h:g}")
        columns.append([f"{np.abs(other - exact).max():.1e}" for other in found.values()])
        clipped.append(f"{filters['milstein'].clipped / count:.1%}")
    rows = [*zip(found, *columns, strict=True), ("milstein, returns clipped", *clipped)]
    return _markdown(f"Largest error in a probability, {study.name}", header, rows)


def times(study: Study, count: int) -> str:
    """CPU time once the tables are built, with σ = 1 and every measurement used, as in the paper."""
    model, h = study.cases()[0]
    z = model.simulate(np.full(count, h), seed=SEED).z
    batch = np.tile(z, _BATCH_REPEATS)
    rows = []
    for name in FILTERS:
        live = make_filter(model, name)
        work: dict[str, Callable[[], object]] = {
            "update": partial(_one_by_one, live, z, h),
            "run": partial(live.run, batch, h),
        }
        seconds = best_seconds(work, clock=time.process_time)
        paper = f"{study.paper_times[name] * 1000:,.0f}" if name in study.paper_times else "–"
        rows.append(
            (
                name,
                paper,
                f"{seconds['update'] / count * 1e6:.2f}",
                f"{seconds['run'] / len(batch) * 1e6:.3f}",
            )
        )
    return _markdown(f"Microseconds a step, {study.name}", ["method", "the paper", "`update`", "`run`"], rows)


def _one_by_one(live: RegimeFilter, z: Floats, h: float) -> None:
    for value in z.tolist():
        live.update(value, h)


def _markdown(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])
