"""The swap loop against recomputing with NumPy, and against the size of the image."""

from functools import partial

import numpy as np
from timing import best_times

from pymc_reservoir import images
from pymc_reservoir.annealing.images.walker import ImageWalker

SWAPS = 20_000

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    smooth = np.sin(np.indices((40, 40)).sum(axis=0) / 4) + rng.normal(0, 0.3, (40, 40))
    control = np.digitize(smooth, np.quantile(smooth, np.arange(1, 6) / 6))
    term = images.TwoPointHistogram(control, n_lags=15)
    tasks = {"NumPy": partial(term.value, rng.permuted(control))}
    for size in (40, 400):
        image = rng.choice(control.ravel(), (size, size))
        walker = ImageWalker([term], image, np.zeros(image.shape, bool), None, rng)
        tasks[f"{size}"] = partial(walker.run, 1e-12, SWAPS, SWAPS, 0.0)
    whole = partial(images.anneal_image, term, (40, 40), values=control, progressbar=False)
    seconds = best_times(tasks | {"whole": whole}, rounds=12)

    small, large = seconds["40"] / SWAPS, seconds["400"] / SWAPS
    print(f"A swap at 40 × 40: {small * 1e6:.2f} µs, {seconds['NumPy'] / small:.0f}× NumPy's speed")
    print(f"A swap at 400 × 400: {large / small:.2f} times that")
    print(f"One image: {seconds['whole']:.2f} s, to {whole().objective:.2%} of its first objective")
