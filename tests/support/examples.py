"""Models and reference answers that the core tests share."""

import json
from pathlib import Path

import numpy as np

from regime_stream import Model

DATA = Path(__file__).parents[1] / "data"
CASES = json.loads((DATA / "posteriors.json").read_text())
DAY = 1 / 252
SECOND = 1 / (365.25 * 86400)

MARKET = Model([[-3, 3], [6, -6]], [0.17, -0.25], [0.11, 0.29])
THREE = Model([[-2, 2, 0], [2.5, -3.5, 1], [0, 14, -14]], [0.14, -0.08, -0.7], [0.1, 0.2, 0.55])
JUMPY = Model.load(DATA / "formats" / "model-1.json")


def generator_from(rates):
    rates = np.array(rates, dtype=float) * (1 - np.eye(len(rates)))
    return rates - np.diag(rates.sum(axis=1))


def random_model(seed, states):
    """Rates over four decades, a third of them zero, and sometimes one σ or one drift for all."""
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-2, 2, (states, states)) * (rng.random((states, states)) > 1 / 3)
    drift = rng.normal(size=states) * 10 ** rng.uniform(-2, 0.5) * (rng.random() > 0.2)
    return Model(
        generator_from(rates), drift, 10 ** rng.uniform(-1, 0, states if rng.random() > 0.3 else None)
    )


def ladder(rungs):
    steps = np.arange(1.0, rungs)
    rates = np.diag(2 * steps[::-1], 1) + np.diag(2 * steps, -1)
    return Model(generator_from(rates), np.full(rungs, 0.05), np.geomspace(0.05, 0.6, rungs))


def jump_ladder(sigma, rate, leverage, jumps, step=1.0):
    """As `fit` makes one. The rate and `jumps` (rate, mean, size) are for one step, the last two in deviations."""
    rungs, deviations = np.arange(1.0, len(sigma)), sigma * np.sqrt(step)
    rates = rate / step * (np.diag(rungs[::-1], 1) + np.diag(rungs, -1)) / rungs[-1]
    moves = -leverage * (deviations - deviations[:, None]) * (rates > 0)
    terms = {"rate": jumps[0] / step, "mean": jumps[1] * deviations, "sigma": jumps[2] * deviations}
    drift = -(rates * moves).sum(axis=1)
    return Model(generator_from(rates), drift, sigma, jumps=terms | {"at_switch": moves}, step=step)


# Like those fitted to an index's daily returns, and to a coin's five-minute ones.
INDEX_LADDER = jump_ladder(np.geomspace(0.024, 0.57, 11), 0.18, 5.6, (1e-8, -0.3, 2), DAY)
COIN_LADDER = jump_ladder(np.geomspace(0.0235, 1.26, 11), 0.087, -0.12, (0.09, 0.016, 2), 300 * SECOND)


def model_within_the_bounds_of_a_fit(rng):
    """Each parameter is at one of its bounds three times in ten."""

    def between(low, high):
        return low * (high / low) ** np.clip(rng.uniform(-0.2, 1.2), 0, 1)

    def signed(largest):
        return rng.choice([-1, 1]) * between(largest / 1000, largest)

    count = rng.choice([2, 3, 5, 7])
    jumps = between(1e-8, 1), signed(20), between(1, 100)
    model = jump_ladder(np.geomspace(1, between(1.1, 2000), count), between(1e-5, 10), signed(20), jumps)
    if count > 3:
        return model
    rates = [[between(1e-7, 10) for _ in range(count)] for _ in range(count)]
    moves = np.subtract.outer(model.sigma, model.sigma) * signed(20)
    return model.replace(
        generator=generator_from(rates),
        drift=[signed(30) for _ in range(count)],
        jumps=model.to_dict()["jumps"] | {"at_switch": moves},
    )
