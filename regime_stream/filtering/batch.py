"""Many series at once. The compiled loop releases the GIL, so threads use every core and share the tables."""

import os
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from regime_stream.errors import DataError, ModelError
from regime_stream.filtering.regime_filter import RegimeFilter
from regime_stream.filtering.results import Path
from regime_stream.model import Model


def run_many(
    model: Model | Sequence[Model] | Mapping[Hashable, Model],
    series: Any,
    dt: Any,
    method: str = "exact",
    *,
    substeps: int | None = None,
    rule: str | None = None,
    workers: int | None = None,
) -> Any:
    """Filter each series from its model's initial law.

    Args:
        model: one for all the series, or one for each.
        series: a list of return series, which gives a list of paths; or a dict or a DataFrame of them, which
            gives a dict. The rows of a two-dimensional array are series.
        dt: a number or an array that all the series share, or one array for each.
        workers: threads; by default one for each core.
    """
    named = hasattr(series, "keys")
    keys = list(series.keys() if named else range(len(series)))
    own_steps = (
        isinstance(dt, Mapping)
        or getattr(dt, "ndim", 0) == 2
        or (isinstance(dt, Sequence) and any(hasattr(item, "__len__") for item in dt))
    )
    models = [model] * len(keys) if isinstance(model, Model) else _one_each("model", model, keys)
    steps = _one_each("dt", dt, keys) if own_steps else [dt] * len(keys)

    def filter_one(key: Any, its_model: Model, its_dt: Any) -> Path:
        try:
            return RegimeFilter(its_model, method, substeps=substeps, rule=rule).run(series[key], its_dt)
        except (DataError, ModelError) as error:
            raise type(error)(f"series {key!r}: {error}") from None

    with ThreadPoolExecutor(workers or os.cpu_count()) as pool:
        paths = list(pool.map(filter_one, keys, models, steps))
    return dict(zip(keys, paths, strict=True)) if named else paths


def _one_each(name: str, values: Any, keys: list[Any]) -> list[Any]:
    if not hasattr(values, "keys"):
        if len(values) != len(keys):
            raise DataError(f"{name}: got {len(values)} for {len(keys)} series")
        return list(values)
    if absent := [key for key in keys if key not in values]:
        raise DataError(f"{name}: none given for the series {absent[0]!r}")
    return [values[key] for key in keys]
