"""Any smooth kernel as piecewise polynomials, built when first needed and bounded in memory."""

from regime_stream.kernels.table.storage import Table

__all__ = ["Table"]
