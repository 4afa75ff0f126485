"""The recursion in logs, for the returns that a table doesn't serve.

K may be an estimate. The entries whose error would show in the posterior are then estimated more closely, or
replaced by the full formula, so the result depends on the prior and the return alone. Each state keeps its relative
accuracy however unlikely it is, since a run of quiet returns can bring back one that a spike had all but ruled out.
"""

import math

import numpy as np

from regime_stream.compiling import compiled
from regime_stream.dynamics import Floats
from regime_stream.filtering.recursion import Belief, step_in_logs
from regime_stream.kernels import simd
from regime_stream.kernels.kernel import Kernel, KernelEstimate
from regime_stream.kernels.table.lookup import IMPOSSIBLE

# On an error's bound, which is seldom within a factor of ten of the error: a share of a state's own chance, which
# grows from the least to the most as it falls below a share of the whole.
_LEAST_TOLERANCE, _MOST_TOLERANCE, _OF_THE_WHOLE = math.log(1e-7), math.log(1e-5), math.log(1e-14)


def weigh(
    kernel: Kernel,
    estimate: KernelEstimate,
    belief: Belief,
    z: Floats,
    dt: Floats,
    probabilities: Floats,
    log_density: Floats,
) -> Belief:
    """Filter through the estimate of K for these returns, and correct it in place where that is needed."""
    state, least, n = np.array(belief), np.empty((len(belief), len(belief))), 0
    steps, refined = np.broadcast_to(dt, z.shape), -1
    while (n := _advance(state, *estimate, n, least, probabilities, log_density)) < len(z):
        row, wanted = slice(n, n + 1), least < np.inf
        if n != refined:
            estimate.log_kernels[row], estimate.log_errors[row] = kernel.estimate(
                z[row], steps[row], tails=True
            )
            refined = n
            continue
        exact, _ = kernel.log_kernel_and_error(z[row], float(steps[n]), least[None])
        estimate.log_kernels[n, wanted], estimate.log_errors[n, wanted] = exact[0, wanted], -np.inf
    return tuple(state.tolist())


@compiled
def _advance(
    belief: Floats,
    log_kernels: Floats,
    log_errors: Floats,
    start: int,
    least: Floats,
    probabilities: Floats,
    log_density: Floats,
) -> int:
    """Update the belief from `start` on, and give the first row in which an error matters.

    `least` then has the log of the size at which each such entry counts, and +inf for the others.
    """
    count = len(belief)
    for n in range(start, len(log_kernels)):
        logs, top = probabilities[n], -np.inf
        for i in range(count):
            logs[i] = (
                math.log(belief[i]) if belief[i] > 0 else belief[i] if belief[i] > IMPOSSIBLE else -np.inf
            )
            for j in range(count):
                top = max(top, logs[i] + log_kernels[n, i, j])
        doubtful = False
        for j in range(count):
            level = -np.inf
            for i in range(count):
                level = max(level, logs[i] + log_kernels[n, i, j])
            allowed = min(max(top + _OF_THE_WHOLE, level + _LEAST_TOLERANCE), level + _MOST_TOLERANCE)
            for i in range(count):
                matters = logs[i] + log_errors[n, i, j] > allowed
                least[i, j] = level - logs[i] if matters else np.inf
                doubtful |= matters
        if doubtful:
            return n
        log_kernel = simd.shifted(simd.pointer(log_kernels), n * count * count)
        log_density[n] = step_in_logs(simd.pointer(belief), log_kernel, simd.pointer(logs), count)
    return len(log_kernels)
