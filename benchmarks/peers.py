"""Other libraries' forward passes for the ordinary HMM that matches a model at one dt, emissions included."""

from collections.abc import Callable

import jax
import numpy as np
from dynamax.hidden_markov_model.inference import hmm_filter
from hmmlearn.hmm import GaussianHMM
from scipy.linalg import expm
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from regime_stream import Model
from regime_stream.dynamics import Floats

jax.config.update("jax_enable_x64", True)

# Runs the pass and gives the log-likelihood.
Pass = Callable[[], float]


def discretised(model: Model, dt: float) -> tuple[Floats, Floats, Floats]:
    """The transition matrix, and each state's mean and deviation."""
    return expm(model.generator * dt), model.drift * dt, model.sigma * np.sqrt(dt)


def hmmlearn_pass(model: Model, z: Floats, dt: float, implementation: str = "scaling") -> Pass:
    transition, mean, deviation = discretised(model, dt)
    peer = GaussianHMM(len(mean), covariance_type="diag", implementation=implementation)
    peer.startprob_, peer.transmat_ = model.initial @ transition, transition
    peer.means_, peer.covars_ = mean[:, None], deviation[:, None] ** 2
    return lambda: peer.score(z[:, None])


def statsmodels_pass(model: Model, z: Floats, dt: float) -> Pass:
    transition, mean, deviation = discretised(model, dt)
    peer = MarkovRegression(z, len(mean), switching_variance=True)
    parameters = np.r_[transition.T[:-1].ravel(), mean, deviation**2]
    return lambda: peer.loglike(parameters)


def dynamax_pass(model: Model, z: Floats, dt: float) -> Pass:
    transition, mean, deviation = discretised(model, dt)

    @jax.jit
    def forward(returns: jax.Array) -> tuple[jax.Array, jax.Array]:
        emissions = jax.scipy.stats.norm.logpdf(returns[:, None], mean, deviation)
        posterior = hmm_filter(model.initial @ transition, transition, emissions)
        return posterior.marginal_loglik, posterior.filtered_probs

    returns = jax.numpy.asarray(z)
    return lambda: float(jax.block_until_ready(forward(returns))[0])


def numpy_steps(model: Model, z: list[float], dt: float) -> Callable[[], None]:
    """The step that one would write by hand, with all that is constant worked out beforehand."""
    transition, mean, deviation = discretised(model, dt)

    def steps() -> None:
        belief = model.initial
        for value in z:
            belief = belief @ transition * np.exp(-0.5 * ((value - mean) / deviation) ** 2) / deviation
            belief = belief / belief.sum()

    return steps
