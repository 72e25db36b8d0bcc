"""Cell widths that are fine among wells and grow outward."""

from itertools import pairwise

import numpy as np


def graded_axis(
    positions: np.ndarray, spacing: float, extent: float, growth: float
) -> tuple[float, np.ndarray]:
    """Return the first edge and the widths of an axis with a cell centred on each position."""
    negligible = 1e-6 * spacing
    centers = np.sort(positions)
    centers = centers[np.diff(centers, prepend=-np.inf) > negligible]
    gaps = np.diff(centers)
    even = gaps / np.maximum(1, np.round(gaps / spacing))
    own = np.minimum(np.append(even, np.inf), np.append(np.inf, even))
    own[np.isinf(own)] = spacing

    widths = [own[0]]
    for gap, (left, right) in zip(gaps, pairwise(own), strict=True):
        between = gap - (left + right) / 2
        if between > negligible:
            count = max(1, round(between / spacing))
            widths += [between / count] * count
        widths.append(right)

    # Two plain cells come first, because Peaceman's radius assumes even cells around a well.
    outer, reach = [spacing, spacing], 2 * spacing
    while reach < extent:
        outer.append(outer[-1] * growth)
        reach += outer[-1]
    return centers[0] - own[0] / 2 - reach, np.array(outer[::-1] + widths + outer)
