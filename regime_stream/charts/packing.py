"""Panels as the JSON that `RegimeChart.unpack` reads."""

from base64 import b64encode
from typing import Any

import msgspec
import numpy as np

from regime_stream.charts.curves import Curves, Panel
from regime_stream.charts.palette import regime_colours


def chart_data(curves: Curves, panels: list[Panel], rows: Any = slice(None)) -> dict[str, Any]:
    """Of these `rows` alone, with arrays as base64."""

    def packed(values: Any, kind: str = "<f4") -> str:
        with np.errstate(over="ignore"):
            return b64encode(values[rows].astype(kind).tobytes()).decode()

    places, colours = curves.places(), regime_colours(curves.regimes)
    return {
        "time": packed(curves.times, "<f8"),
        "place": None if places is curves.times else packed(places, "<f8"),
        "timed": curves.timed,
        "regimes": [{"name": n, "colour": c} for n, c in zip(curves.regimes, colours, strict=True)],
        "regime": packed(curves.regime, "<i2"),
        "panels": msgspec.to_builtins(panels, enc_hook=packed),
    }
