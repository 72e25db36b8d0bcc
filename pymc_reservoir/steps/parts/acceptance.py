"""The one accept-or-reject decision."""

import math

import numpy as np


def metropolis(log_ratio: float, rng: np.random.Generator) -> tuple[bool, float]:
    """Return whether to accept a proposal, and the probability of doing so. NaN is rejected."""
    probability = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
    return rng.random() < probability, probability
