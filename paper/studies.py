"""The paper's two models, and the methods and steps that it tries on them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from regime_stream.filtering.regime_filter import RegimeFilter
from regime_stream.model import Model

TWO_STATES = Model([[-2, 2], [3, -3]], drift=[-3, 1], sigma=1.0, initial=[0.1, 0.9])
FIVE_STATES = Model(
    [
        [-1.0, 0.5, 0.3, 0.1, 0.1],
        [0.4, -1.0, 0.3, 0.1, 0.2],
        [0.1, 0.1, -1.0, 0.4, 0.4],
        [0.1, 0.1, 0.3, -1.0, 0.5],
        [0.1, 0.1, 0.3, 0.5, -1.0],
    ],
    drift=[-3, -1, 0, 1, 2],
    sigma=1.0,
    initial=[0.1, 0.3, 0.3, 0.2, 0.1],
)

FILTERS: dict[str, dict[str, Any]] = {
    "exact": {"method": "exact"},
    "pde": {"method": "pde"},
    "mixture, trapezoid, N = 8": {"method": "mixture", "substeps": 8, "rule": "trapezoid"},
    "mixture, right, N = 4": {"method": "mixture", "substeps": 4, "rule": "right"},
    "discrete": {"method": "discrete"},
    "quasi-exact": {"method": "quasi-exact"},
    "milstein": {"method": "milstein"},
}


class Study(NamedTuple):
    """`steps` are the paper's "every measurement" and "every fifth". Its times are in ms for a step."""

    name: str
    model: Model
    sigmas: tuple[float, ...]
    steps: tuple[float, float]
    discretised: str
    paper_times: Mapping[str, float]

    def cases(self) -> list[tuple[Model, float]]:
        return [(self.model.replace(sigma=sigma, step=h), h) for sigma in self.sigmas for h in self.steps]


STUDIES = (
    Study(
        "two states",
        TWO_STATES,
        sigmas=(1,),
        steps=(0.02, 0.1),
        discretised="discrete",
        paper_times={"exact": 248.53, "pde": 3.32, "discrete": 4.73, "quasi-exact": 0.18},
    ),
    Study(
        "five states",
        FIVE_STATES,
        sigmas=(1, 2),
        steps=(0.1, 0.5),
        discretised="mixture, right, N = 4",
        paper_times={"pde": 4.99, "mixture, right, N = 4": 171.48, "quasi-exact": 0.23},
    ),
)


def make_filter(model: Model, name: str) -> RegimeFilter:
    return RegimeFilter(model, **FILTERS[name])
