"""Drawdowns in uniform ground, from closed forms in Laplace space. They share no code with ours."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import iv, kve

import pymc_reservoir as pr

EAST, NORTH = 3_512_345.6, 5_401_234.5


def inverted(transform, times, n=20):
    """Invert along Talbot's contour. `transform` maps an array of s to values, with s last."""
    angles = np.arange(1, n) * np.pi / n
    cot = 1 / np.tan(angles)
    nodes = 0.4 * n * np.append(1, angles * (cot + 1j))
    weights = 0.4 * np.exp(nodes) * np.append(0.5, 1 + 1j * (angles * (1 + cot**2) - cot))
    return np.stack([(transform(nodes / t) @ weights).real / t for t in times], axis=-1)


def cylinder(distance, radius, kappa):
    """Return the drawdown over q / 2πT about a well of some radius; a line source for None."""
    if radius is None:
        return kve(0, kappa * distance) * np.exp(-kappa * distance)
    distance = max(distance, radius)
    decay = np.exp(-kappa * (distance - radius))
    return kve(0, kappa * distance) / (kappa * radius * kve(1, kappa * radius)) * decay


def drawdown(
    wells, names, times, transmissivity, storativity, test=None, leakance=0.0, hollow=False
):
    """Return the drawdown by name and time, for constant rates.

    Each well's storage acts on the others. If they are `hollow`, so does the ground that they lack.
    """
    active = [w for w in wells if w.flows or w.storage]
    gauges = [next(w for w in wells if w.name == name) for name in names]
    radii = [w.radius and w.radius * np.exp(-min(w.skin, 0)) for w in active]
    skins, own = np.array([max(w.skin, 0) for w in active]), np.eye(len(active))
    rates, storage = np.transpose([(w.history(test)[0, 1], w.storage) for w in active])

    def transform(s):
        kappa, unit = (
            np.sqrt((s * storativity + leakance) / transmissivity),
            2 * np.pi * transmissivity,
        )

        def green(places):
            rows = [
                [
                    cylinder(np.hypot(p.x - w.x, p.y - w.y), r, kappa)
                    for w, r in zip(active, radii, strict=True)
                ]
                for p in places
            ]
            return np.moveaxis(rows, 2, 0) / unit

        # For a unit of each well's own solution: what crosses each wall, and the head in each bore.
        crossing, heads = own, green(active) if radii[0] else own
        if hollow:
            x = (kappa[:, None] * radii)[..., None]
            x = np.where(np.abs(x) < 5, x, 0)  # beyond this, nothing has arrived
            crossing = own - unit * x * iv(1, x) * heads * (1 - own)
            heads = heads * np.where(own, 1, iv(0, x))
        heads = heads + skins[:, None] * crossing / unit
        sizes = np.linalg.solve(
            crossing + (storage * s[:, None])[..., None] * heads, (rates / s[:, None])[..., None]
        )
        rows = [heads[:, active.index(g)] if g in active else green([g])[:, 0] for g in gauges]
        return np.einsum("gsw,sw->gs", rows, sizes[..., 0])

    return inverted(transform, times)


def table(names, times, tests=None):
    levels = (
        {"well": names, "time": times}
        if tests is None
        else {"test": tests, "well": names, "time": times}
    )
    return pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)


def share(predicted, exact, unit):
    """Return the error as `accuracy` measures it; `unit` is q / 4πT."""
    return (np.ravel(predicted) - np.ravel(exact)) / np.maximum(np.abs(np.ravel(exact)), unit)


def untidy_wells(seed, count, pumps):
    """Return surveyed wells, some nearly in line and some nearly in one place, and their tests."""
    rng = np.random.default_rng(seed)
    size = 10 ** rng.uniform(1.3, 2.7)
    spots = size * (rng.random(count) + 1j * rng.random(count))
    for i in range(1, count):
        other, kind = spots[rng.integers(min(i, pumps))], rng.random()
        if kind < 0.2:
            spots[i] = other + (1.5 if i < pumps else 0.3) * np.exp(
                rng.uniform(0, 1) + 7j * rng.random()
            )
        elif kind < 0.4:
            spots[i] = spots[i].real + 1j * (other.imag + rng.uniform(-0.05, 0.05))
    wells = [
        pr.Well(
            f"W{i}",
            EAST + z.real,
            NORTH + z.imag,
            {i: 100.0} if i < pumps else 0.0,
            rng.uniform(0.05, 0.15),
        )
        for i, z in enumerate(spots)
    ]
    return wells, size


def depth_cells(marks, first, growth=1.22):
    """Return faces that crowd towards each mark from both sides, for `layered`."""
    faces = []
    for top, bottom in pairwise(marks):
        count = np.ceil(np.log((bottom - top) / 2 / first * (growth - 1) + 1) / np.log(growth))
        half = np.append(0, np.cumsum(growth ** np.arange(count)))
        half *= (bottom - top) / 2 / half[-1]
        faces += [top + half[:-1], bottom - half[:0:-1]]
    return np.append(np.concatenate(faces), marks[-1])


def layered(faces, k, kz, ss, pump, screen, gauges, times, top=lambda s: 0.0, lags=0.0):
    """Return the drawdown by gauge and time about one well, exactly in r, in many thin layers.

    The modes of the vertical problem each decay as K0 (Hemker and Maas, 1987). `screen` marks the
    open layers, `top(s)` is the admittance of a unit of area at the top, and a gauge is None for
    the well, or a distance and the weights of the layers.
    """
    heights = np.diff(faces)
    t, halves = k * heights, heights / (2 * kz)
    links, root = 1 / (halves[:-1] + halves[1:]), np.sqrt(k * heights)
    vertical = (
        np.diag(np.append(links, 0) + np.append(0, links)) - np.diag(links, 1) - np.diag(links, -1)
    )

    def at(s):
        matrix = vertical + np.diag(s * ss * heights)
        matrix[0, 0] += top(s) / (1 + top(s) * halves[0])
        squares, modes = np.linalg.eig(matrix / root / root[:, None])
        loads = np.linalg.solve(modes, np.diag(1 / root)[:, screen]) / (2 * np.pi)

        def heads(r):
            return modes / root[:, None] * cylinder(r, pump.radius, np.sqrt(squares)) @ loads

        wall = heads(0)[screen] + np.diag(pump.skin / (2 * np.pi * t[screen]))
        inflows = np.linalg.solve(wall, np.ones(screen.sum()))
        level = pump.rate / s / (inflows.sum() + s * pump.storage)
        read = [1 if g is None else g[1] @ heads(g[0]) @ inflows for g in gauges]
        return level * np.array(read) / (1 + s * np.array(lags))

    return inverted(lambda nodes: np.transpose([at(s) for s in nodes]), times, n=8)


def at_depth(faces, top, bottom=None):
    """Return the weights of the layers at a depth, or over an interval."""
    centres = (faces[1:] + faces[:-1]) / 2
    depths = [top] if bottom is None else top + (bottom - top) * (np.arange(200) + 0.5) / 200
    return CubicSpline(centres, np.eye(len(centres)))(depths).mean(axis=0)
