"""The method `pde`: solve the paper's transport system, then convolve with the noise.

f[i, j](y, t) is the density of "the integral of the speed is y and the chain is in j", and it obeys
∂f/∂t + ∂f/∂y·diag(speed) = f·Q from f = I·δ(y). The paths that never switch are an atom, which is kept apart and
feeds the rest. Time steps alternate a move along the characteristics with the exact exp(Q·dt) (Strang splitting),
on a grid that spans only the y that can be reached.

In the paper the speed is the drift. Here it is a state's place on the line through the points (drift, σ²), so
that y fixes the noise's variance too. That serves every model with one σ, and every model with two states.
"""

import numpy as np

from regime_stream.compiling import vectorised
from regime_stream.dynamics import Dynamics, Floats
from regime_stream.errors import ModelError
from regime_stream.kernels.normal_mixture import NormalMixtureKernel
from regime_stream.kernels.refusals import refuse_jumps
from regime_stream.kernels.transition import log_transition

_TIME_STEPS = (64, 256, 1024)
_MOST_CELLS_A_STEP = 8
_MOST_WORK = 2e9


class PdeKernel(NormalMixtureKernel):
    """K from the transport system, solved on a grid."""

    tolerance = 1e-7  # well inside the solver's own error

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        refuse_jumps(dynamics, "pde")
        self._speeds = _speeds(dynamics)
        self._ends = [self._speeds.argmin(), self._speeds.argmax()]
        # A move of a fraction of a cell smears the density, so take the grid on which that is least.
        self._cells = min(range(1, _MOST_CELLS_A_STEP + 1), key=self._smear)

    def components(self, h: float) -> tuple[Floats, Floats, Floats]:
        dynamics, speeds, steps = self.dynamics, self._speeds, self._time_steps(h)
        staying = np.diag(dynamics.generator) * h
        transition = np.exp(log_transition(dynamics.generator, h / steps))
        mass = _transport(transition, np.exp(staying / steps), speeds * self._cells, self._cells, steps)
        # The half moves that open and close the splitting shift a whole entry, so they need no grid.
        y = (np.arange(mass.shape[2]) / self._cells + (speeds[:, None] + speeds)[..., None] / 2) / steps
        with np.errstate(divide="ignore"):
            log_mass = np.log(mass)
        atoms = np.where(np.eye(len(speeds), dtype=bool), staying, -np.inf)
        y = np.dstack([y, np.broadcast_to(speeds, atoms.shape)])
        mean, variance = (
            np.interp(y, (0, 1), v[self._ends] * h) for v in (dynamics.drift, dynamics.sigma**2)
        )
        return np.dstack([log_mass, atoms]), mean, variance

    def _smear(self, cells: int) -> float:
        fraction = self._speeds * cells % 1
        return round((fraction * (1 - fraction)).max() / cells**2, 9)

    def _time_steps(self, h: float) -> int:
        """Enough for a time step to hold little switching, and to move the law by little beside the noise."""
        dynamics = self.dynamics
        wanted = max(
            -16 * np.diag(dynamics.generator).min() * h,
            8 * np.ptp(dynamics.drift) * h**0.5 / dynamics.sigma.min(),
            2 * (dynamics.sigma.max() / dynamics.sigma.min()) ** 2,
        )
        affordable = (2 * _MOST_WORK / (self._cells * len(self._speeds) ** 3)) ** 0.5
        choices = [steps for steps in _TIME_STEPS if steps <= affordable] or [_TIME_STEPS[0]]
        return next((steps for steps in choices if steps >= wanted), choices[-1])


def _speeds(dynamics: Dynamics) -> Floats:
    """Each state's place, from 0 to 1, on the line through the points (drift, σ²)."""
    varying = [(v - v.min()) / np.ptp(v) for v in (dynamics.drift, dynamics.sigma**2) if np.ptp(v)]
    if not varying:
        return np.zeros_like(dynamics.drift)
    if min(np.abs(varying[0] - varying[-1]).max(), np.abs(varying[0] + varying[-1] - 1).max()) > 1e-9:
        raise ModelError(
            "method: 'pde' transports one quantity, which must fix both the mean and the variance of a return. "
            "With more than two states that takes one common σ, one common drift, or σ² linear in the drift; "
            "use 'exact' or 'mixture'"
        )
    return varying[0]


@vectorised
def _transport(transition: Floats, staying: Floats, moves: Floats, cells: int, steps: int) -> Floats:
    """The mass of the paths that have switched, as (start, state, cell). `moves` are in cells for a time step."""
    states, width = len(moves), cells * (steps - 1) + 2
    out = np.zeros((states, states, width))
    for start in range(states):
        mass, moved, atom = out[start], np.zeros((states, width)), 1.0
        for step in range(steps):
            reach = cells * step + 1
            for state in range(states if step else 0):
                whole = int(moves[state])
                part = moves[state] - whole
                moved[state, : reach + 1] = 0.0
                source, near, far = mass[state], moved[state, whole:], moved[state, whole + 1 :]
                for cell in range(reach - cells):
                    near[cell] += (1 - part) * source[cell]
                for cell in range(reach - cells):
                    far[cell] += part * source[cell]
            whole = min(int(moves[start] * step), reach - 1)
            part = moves[start] * step - whole
            for state in range(states):
                mass[state, :reach] = 0.0
                for before in range(states):
                    chance = transition[before, state]
                    for cell in range(reach):
                        mass[state, cell] += chance * moved[before, cell]
                fed = atom * max(transition[start, state] - staying[start] * (state == start), 0.0)
                mass[state, whole] += (1 - part) * fed
                mass[state, whole + 1] += part * fed
            atom *= staying[start]
    return out
