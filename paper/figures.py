"""The paper's figures. Its random paths aren't published, so these are new ones from its models."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from paper.studies import Study, make_filter
from regime_stream.filtering.densities import density_given_ends, density_given_start
from regime_stream.model import Model

_SEED = 5  # its five-state path visits most of the states
_DURATION = 5
_GRID = 0.002
_DENSITY_STEPS = {0.1: "#0072b2", 0.25: "#009e73", 0.5: "#e69f00", 1.0: "#c94f00"}
_TRUTH: dict[str, Any] = {"color": "#b5b5b0", "linewidth": 3, "drawstyle": "steps-pre"}


def densities_given_start(model: Model) -> Figure:
    figure, axes = _panels(1, 2, "Density of the return, given the state at its start")
    z = np.linspace(-5, 4, 600)
    for h, colour in _DENSITY_STEPS.items():
        for i, density in enumerate(density_given_start(model, z, h).T):
            axes[0, i].plot(z, density, color=colour, label=f"h = {h:g}")
            axes[0, i].set(title=f"$g_{i + 1}$: from drift {model.drift[i]:g}", xlabel="return z")
    return _finished(figure, "density")


def densities_given_ends(model: Model) -> Figure:
    figure, axes = _panels(2, 2, "Density of the return, given the states at both ends")
    z = np.linspace(-5, 4, 600)
    for h, colour in _DENSITY_STEPS.items():
        densities = density_given_ends(model, z, h)
        for (i, j), panel in np.ndenumerate(axes):
            panel.plot(z, densities[:, i, j], color=colour, label=f"h = {h:g}")
            title = f"$g_{{{i + 1}{j + 1}}}$: from drift {model.drift[i]:g} to {model.drift[j]:g}"
            panel.set(title=title, xlabel="return z")
    return _finished(figure, "density")


def paths(study: Study) -> Figure:
    figure, axes = _panels(len(study.sigmas), 1, f"The observed process and its parts, {study.name}")
    for sigma, panel in zip(study.sigmas, axes.flat, strict=True):
        t, drift, observed = _path(study.model.replace(sigma=sigma))
        # The same seed gives the same chain, here with no noise to speak of.
        integral = _path(study.model.replace(sigma=1e-12))[2]
        every = round(study.steps[0] / _GRID)
        panel.plot(t, drift, label="true drift", **_TRUTH)
        panel.plot(t, integral, color="#0072b2", label="its integral")
        panel.plot(t, observed - integral, color="#e69f00", linewidth=0.6, label="noise")
        panel.plot(t, observed, color="black", linewidth=0.6, label="their sum")
        panel.plot(t[::every], observed[::every], ".", color="#c94f00", markersize=5, label="observations")
        panel.set(title=f"σ = {sigma:g}", xlabel="time")
    return _finished(figure, "value")


def filters(study: Study) -> Figure:
    styles: dict[str, dict[str, Any]] = {
        "exact": {"color": "black", "linewidth": 2.2},
        "pde": {"color": "#7cc4f0", "linestyle": "--"},
        study.discretised: {"color": "#c94f00"},
        "quasi-exact": {"color": "#009e73"},
        "milstein": {"color": "#cc79a7", "linestyle": ":"},
    }
    figure, axes = _panels(2, len(study.sigmas), f"Each filter's mean drift against the truth, {study.name}")
    for (model, h), panel in zip(study.cases(), axes.T.flat, strict=True):
        t, drift, observed = _path(model)
        every = round(h / _GRID)
        panel.plot(t, drift, label="true drift", **_TRUTH)
        for name, style in styles.items():
            estimate = make_filter(model, name).run(np.diff(observed[::every]), h).drift
            estimate = np.r_[model.initial @ model.drift, estimate]
            panel.plot(t[::every], estimate, label=name, **{"linewidth": 1.1} | style)
        used = "every measurement" if h == study.steps[0] else "every fifth measurement"
        panel.set(title=f"σ = {model.sigma[0]:g}, {used} (h = {h:g})", xlabel="time")
    return _finished(figure, "drift")


def _path(model: Model) -> tuple[Any, Any, Any]:
    """Times on a fine grid, with the true drift and the observed process at each."""
    steps = np.r_[0, np.full(round(_DURATION / _GRID), _GRID)]
    path = model.simulate(steps, seed=_SEED)
    return steps.cumsum(), model.drift[path.states], path.z.cumsum()


def _panels(rows: int, columns: int, title: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, 1.2 + 3 * rows), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    return figure, figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)


def _finished(figure: Figure, quantity: str) -> Figure:
    for panel in figure.axes:
        panel.set_ylabel(quantity)
        panel.label_outer()
        panel.spines[["top", "right"]].set_visible(False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    return figure
