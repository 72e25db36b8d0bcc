"""Pictures. Each function draws on ``ax``, or on new axes, and returns them."""

from pymc_reservoir.plots.comparison import comparison, percentile_spread

__all__ = ["comparison", "percentile_spread"]
