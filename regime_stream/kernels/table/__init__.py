"""Any smooth kernel as piecewise polynomials, built when first needed and bounded in memory."""

from regime_stream.kernels.table.storage import Table, TileMissing, without_building

__all__ = ["Table", "TileMissing", "without_building"]
