"""Pictures. Each takes what it draws first, draws on ``ax`` or on new axes, and returns them."""

from pymc_reservoir.plots.comparison import comparison, percentile_spread
from pymc_reservoir.plots.curves import forecast_fan, log_log, pressure_match
from pymc_reservoir.plots.geostatistics import spectrum, variograms
from pymc_reservoir.plots.maps import field, posterior_maps, realizations, sensitivity

__all__ = [
    "comparison",
    "field",
    "forecast_fan",
    "log_log",
    "percentile_spread",
    "posterior_maps",
    "pressure_match",
    "realizations",
    "sensitivity",
    "spectrum",
    "variograms",
]
