"""Facts about the hidden chain alone."""

import numpy as np
from numpy.typing import ArrayLike

from regime_stream.dynamics import Floats
from regime_stream.errors import ModelError
from regime_stream.model import checks


def stationary_distribution(generator: Floats) -> Floats:
    """The long-run law. Where that depends on the start, it is the one reached from equal chances."""
    count = len(generator)
    rates = generator - np.diag(np.diag(generator))
    mass = np.full(count, 1 / count)
    kept = np.ones(count, dtype=bool)
    removed = []
    # State reduction (Grassmann, Taksar and Heyman) never subtracts, so lopsided rates stay accurate.
    for state in range(count):
        leaving = rates[state].sum()
        if leaving > 0:
            removed.append((state, rates[:, state] / leaving))
            mass += mass[state] * rates[state] / leaving
            rates += np.outer(rates[:, state], rates[state] / leaving)
            rates[state] = rates[:, state] = 0
            np.fill_diagonal(rates, 0)
            kept[state] = False
    # One state is left of each closed class; the rest of its class follows from it.
    classes = np.eye(count)[kept]
    for state, inflow in reversed(removed):
        classes[:, state] = classes @ inflow
    return mass[kept] @ (classes / classes.sum(axis=1, keepdims=True))


def generator_of(transition_matrix: ArrayLike, dt: float) -> Floats:
    """The generator Q with expm(Q·dt) equal to the matrix."""
    from scipy.linalg import logm

    field = "transition matrix"
    matrix = checks.square_matrix(field, transition_matrix)
    matrix = np.array(
        [checks.distribution(f"{field}[{i}]", row, len(matrix)) for i, row in enumerate(matrix)]
    )
    logarithm = logm(matrix) if np.linalg.det(matrix) > 0 else None
    if logarithm is None or np.abs(logarithm.imag).max() > 1e-9:
        raise ModelError(
            f"{field}: no continuous-time chain has it, because it leaves its states too readily"
        )
    rates = logarithm.real - np.diag(np.diag(logarithm.real))
    checks.refuse_where(
        field,
        matrix,
        rates < -1e-9,
        "no continuous-time chain has this matrix, because two switches within one step make this move likelier",
    )
    return checks.with_exact_diagonal(np.where(matrix > 0, np.maximum(rates, 0), 0)) / checks.positive(
        "dt", dt
    )
