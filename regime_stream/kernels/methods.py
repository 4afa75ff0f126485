"""The methods by name. Light enough for the command line to import."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from regime_stream.errors import ModelError

if TYPE_CHECKING:
    from regime_stream.dynamics import Dynamics
    from regime_stream.kernels.kernel import Kernel

METHODS = {
    "exact": ("exact", "exact_kernel"),
    "mixture": ("mixture", "MixtureKernel"),
    "pde": ("pde", "PdeKernel"),
    "quasi-exact": ("zakai", "QuasiExactKernel"),
    "milstein": ("zakai", "MilsteinKernel"),
    "discrete": ("mixture", "discrete_kernel"),
}
RULES = ("trapezoid", "right")


def make_kernel(
    dynamics: Dynamics, method: str, substeps: int | None = None, rule: str | None = None
) -> Kernel:
    if method not in METHODS:
        raise ModelError(f"method: expected one of {', '.join(METHODS)}, got {method!r}")
    options = {name: value for name, value in (("substeps", substeps), ("rule", rule)) if value is not None}
    if options and method != "mixture":
        raise ModelError(f"{next(iter(options))}: only the method 'mixture' takes it, not {method!r}")
    module, factory = METHODS[method]
    return getattr(import_module(f"regime_stream.kernels.{module}"), factory)(dynamics, **options)
