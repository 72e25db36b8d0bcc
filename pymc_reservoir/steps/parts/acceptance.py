"""The one accept-or-reject decision, and the statistics of several."""

import math
from typing import Any

import numpy as np


def metropolis(log_ratio: float, rng: np.random.Generator) -> tuple[bool, float]:
    """Return whether to accept a proposal, and the probability of doing so. NaN is rejected."""
    probability = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
    return rng.random() < probability, probability


def joined(each: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the statistics of a draw from those of its trajectories.

    Rates are averaged, a fault in any counts, and the rest are those of the last.
    """
    stats = dict(each[-1])
    for name in stats if len(each) > 1 else ():
        if name in ("mean_tree_accept", "accepted"):
            stats[name] = sum(one[name] for one in each) / len(each)
        elif isinstance(stats[name], bool):
            stats[name] = any(one[name] for one in each)
    return stats
