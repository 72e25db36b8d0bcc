"""Whether the draws represent the posterior."""

from typing import Any

import numpy as np

from pymc_reservoir.analysis.checks import Finding
from pymc_reservoir.runs.convergence import FEWEST_DRAWS, diagnostics

# These limits find a run that is wrong. One that is to be published wants 1.01 and 400.
LARGEST_R_HAT, SMALLEST_ESS = 1.05, 50
# A chain is stuck if it stands still for this share of its draws.
STUCK, MOST_DIVERGENT = 0.2, 0.01
# Of a larger variable, evenly spaced entries stand for the rest.
MOST_ENTRIES = 2000


def convergence(posterior: Any) -> Finding:
    """The value is the largest R-hat."""
    if (length := posterior.sizes["draw"]) < FEWEST_DRAWS:
        return Finding(False, np.nan, f"{length} draws are too few to judge. Draw more.")
    worst, moved = {}, np.zeros((posterior.sizes["chain"], length - 1), bool)
    for name, variable in posterior.data_vars.items():
        draws = variable.transpose("chain", "draw", ...).to_numpy().reshape(len(moved), length, -1)
        draws = draws[..., :: 1 + draws.shape[2] // MOST_ENTRIES].astype(float)
        moved |= (np.abs(np.diff(draws, axis=1)) > 0).any(axis=2)
        ess, r_hat = diagnostics(draws.transpose(2, 0, 1))
        if not np.isnan(ess).all():
            worst[name] = np.nanmin(ess), np.nanmax(r_hat)
    rests = [np.diff(np.flatnonzero([True, *chain, True])).max() for chain in moved]
    if max(rests) > max(STUCK * length, FEWEST_DRAWS) or not worst:
        advice = (
            f"Chain {np.argmax(rests)} did not move for {max(rests)} draws, so nothing below can "
            "be trusted. Use pr.auto_step() with a longer tune."
        )
        return Finding(False, max((r_hat for _, r_hat in worst.values()), default=np.inf), advice)
    slow, apart = min(worst, key=lambda n: worst[n][0]), max(worst, key=lambda n: worst[n][1])
    ess, r_hat = worst[slow][0], worst[apart][1]
    ok = bool(r_hat <= LARGEST_R_HAT and ess >= SMALLEST_ESS)
    advice = f"The largest R-hat is in {apart}, and the smallest ESS is {ess:.0f}, in {slow}."
    if not ok:
        advice += " Draw more, as with sample_chains(ess=400, r_hat=1.01)."
    elif r_hat > 1.01 or ess < 400:
        advice += " That serves for a first look; for a report, reach 1.01 and 400."
    return Finding(ok, float(r_hat), advice)


def divergences(idata: Any) -> Finding:
    """The value is the share of draws that diverged."""
    stats = getattr(idata, "sample_stats", {})
    if "diverging" not in stats:
        return Finding(True, np.nan, "This sampler reports none.")
    share, count = float(stats["diverging"].mean()), int(stats["diverging"].sum())
    if share <= MOST_DIVERGENT:
        return Finding(True, share, f"{count} draws diverged.")
    advice = f"{count} draws diverged, so a part of the posterior may be missed."
    return Finding(False, share, f"{advice} Raise target_accept, or narrow the vaguest prior.")
