"""The mesh's own layers, or strata, into which it divides the user's layers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pymc_reservoir.domain.media import Medium
from pymc_reservoir.domain.wells import Well
from pymc_reservoir.grid import Grid
from pymc_reservoir.mesh.axis import coarseness, graded, smaller


@dataclass(frozen=True, eq=False)
class Strata:
    """Depths of the strata's faces and nodes, and the user's layer that each lies in."""

    faces: np.ndarray
    centres: np.ndarray
    layer: np.ndarray
    # Whether heads are those of the nodes' depths, and not means over the whole thickness.
    resolved: bool

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def shares(self) -> np.ndarray:
        """Each stratum's share of its layer's thickness."""
        heights = np.diff(self.faces)
        return heights / np.bincount(self.layer, heights)[self.layer]

    def within(self, spans: np.ndarray) -> np.ndarray:
        """Return which strata lie in any of some (top, bottom) spans, whose ends are faces."""
        return ((spans[:, :1] < self.centres) & (self.centres < spans[:, 1:])).any(axis=0)

    def at(self, depth: float) -> np.ndarray:
        """Return the weights that interpolate at a depth, from within its own layer."""
        here = np.searchsorted(self.faces[1:-1], depth, "right")
        own = np.flatnonzero(self.layer == self.layer[here])
        near = own[
            np.argsort(np.abs(own - np.interp(depth, self.centres, np.arange(len(self)))))[:4]
        ]
        weights = np.zeros(len(self))
        for i in near:
            others = self.centres[near[near != i]]
            weights[i] = np.prod((depth - others) / (self.centres[i] - others))
        return weights

    def over(self, spans: np.ndarray) -> np.ndarray:
        """Return the weights that give the mean over each span, as a share of its layer."""
        weights = np.zeros(len(self))
        if spans[0, 0] == spans[-1, 1]:
            return self.at(spans[0, 0])
        for top, bottom in spans:
            lengths = np.minimum(self.faces[1:], bottom) - np.maximum(self.faces[:-1], top)
            for i in np.flatnonzero(lengths > 0):
                whole, middle = (
                    self.faces[i + 1] - self.faces[i],
                    max(self.faces[i], top) + lengths[i] / 2,
                )
                part = np.arange(len(self)) == i if lengths[i] == whole else self.at(middle)
                weights += part * lengths[i] / whole * self.shares[i]
        return weights


def layer_faces(grid: Grid) -> np.ndarray:
    """Return the depths of the faces of the user's layers. An uneven thickness has its mean."""
    heights = [np.mean(grid.thickness)] if grid.nz is None else grid.dz
    return np.append(0.0, np.cumsum(heights))


def open_spans(well: Well, grid: Grid) -> np.ndarray:
    """Return the (top, bottom) of each part of a well that is open, one for each layer."""
    faces, layers = layer_faces(grid), well.open_layers(grid)
    spans = np.column_stack([faces[layers], faces[layers + 1]])
    if well.screen is None:
        return spans
    screened = np.clip(spans, *well.screen)
    # An end within rounding of a layer's face is that face.
    return np.where(np.abs(screened - spans) < 1e-8 * faces[-1], spans, screened)


def divide(medium: Medium, wells: Sequence[Well], accuracy: float, by_depth: bool) -> Strata:
    """Divide the layers as finely as the flow to some `wells` needs.

    Leakage is spread over the depth of ground without layers, unless it is read `by_depth` or a
    well is open in a part of it.

    Flow crowds at the end of an open interval. The error from that is in proportion to the
    thinnest stratum over the interval's length, whatever the vertical anisotropy is. A column can
    also afford thin strata at each face of a layer, which a contrast in the layers calls for.
    """
    grid, scale, faces = medium.grid, coarseness(accuracy), layer_faces(medium.grid)
    # Strata that grow any faster cannot be interpolated beside the end of an open interval.
    heights, growth = np.diff(faces), 0.5 * min(scale, 1.2)
    # A depth, the thinnest stratum there, and the layer to which that applies or -1 for all.
    thin: list[tuple[float, float, int]] = []
    for well in wells:
        spans = open_spans(well, grid)
        ends, counts = np.unique(spans, return_counts=True)
        for run in ends[counts == 1].reshape(-1, 2):
            thin += [(end, accuracy * np.ptp(run), -1) for end in run if 0 < end < faces[-1]]
    if medium.specific_yield is not None or (medium.resistance is not None and (thin or by_depth)):
        thin.append((0.0, accuracy * faces[-1], -1))
    partial = bool(thin)
    if grid.is_column and grid.nz is not None:
        storage = medium.storage.ravel()
        for layer, first in enumerate(
            2 * accuracy * np.minimum(heights, storage @ heights / storage)
        ):
            sides = [i for i in (layer, layer + 1) if 0 < i < grid.nz]
            sides += [0] * (layer == 0 and medium.resistance is not None)
            thin += [(faces[i], first, layer) for i in sides]

    marks, parts = np.union1d(faces, [depth for depth, _, _ in thin]), []
    for top, bottom in pairwise(marks):
        layer = np.searchsorted(faces, top, "right") - 1
        widest = heights[layer] * (0.3 * growth if thin else scale)

        def width(z: np.ndarray, layer: int = int(layer), widest: float = widest) -> np.ndarray:
            own = [first + growth * np.abs(z - d) for d, first, i in thin if i in (layer, -1)]
            return smaller(np.min(own, axis=0), widest) if own else np.full(len(z), widest)

        parts.append(graded(top, bottom, width))
    centres = np.concatenate([part.centres for part in parts])
    edges = np.concatenate([*(part.faces[:-1] for part in parts), faces[-1:]])
    if grid.nz is None and not partial:
        edges, centres = faces, faces[1:] / 2
    return Strata(edges, centres, np.searchsorted(faces, centres) - 1, partial or bool(grid.nz))
