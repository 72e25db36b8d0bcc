"""Rings about a point, each of them one node in a stratum, and the well at their centre.

Radii are held as their logarithms, in which steady radial flow is linear and so exact.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline, PPoly

from pymc_reservoir.mesh.axis import Cells, coarseness, graded, smaller
from pymc_reservoir.mesh.ground import Footprint, Ground, Mean
from pymc_reservoir.solver.formulas import Formula, look_up, settled

# The rings end this many e-folds beyond the site: 2e7 times as far.
REACH = 17.0


def ring_cells(
    length: float,
    accuracy: float,
    wall: float,
    fine: float = np.inf,
    halves: tuple[int, int] = (0, 0),
) -> Cells:
    """Divide `length` e-folds into rings, which widen beyond `fine`.

    At the start they are `wall` times as thin as a well needs; 0 leaves them even.
    """
    scale = coarseness(accuracy)

    def width(x: np.ndarray) -> np.ndarray:
        even = (
            (0.17 if any(halves) else 0.24)
            * scale
            * np.minimum(1 + 0.4 * np.maximum(x - fine, 0), 4.0)
        )
        return smaller(even, accuracy / wall + 0.45 * scale * x) if wall else even

    return graded(0.0, length, width, halves)


def split_skin(skin: Any, accuracy: float) -> tuple[Any, Any]:
    """Return the part of a skin that is a resistance, and ln of the rest's factor on the radius.

    A positive skin is all the first and a negative one all the second. They differ only while the
    pressure has hardly left the wall, and a short cubic joins them above 0.
    """
    join = accuracy / 5
    cubic = CubicHermiteSpline([join / 2, join, 1e9], [0, join, 1e9], [0, 1, 1])
    resisting = look_up(cubic, skin)
    return resisting, settled(resisting - skin)


def ramp(width: float, derivative: bool = False) -> PPoly:
    """Return ``max(x, 0)``, rounded between ``±width`` to be twice differentiable; or its slope."""
    bend = np.array([[0, 0, 0], [0, 0, 0], [1, -1, 0], [0, width, 0]]) / width**2
    curve = PPoly(bend[2:], [-width, 0, width, 1e3]).antiderivative(2 - derivative)
    return PPoly(np.pad(curve.c, [(4 - len(curve.c), 0), (0, 0)]), curve.x)


@dataclass(frozen=True, eq=False)
class Rings:
    """Rings that have been added to a circuit.

    Attributes
    ----------
    places : array of shape (n_strata, n_rings)
    resistivity : by layer and ring
        The resistance of one e-fold.
    inner, outer : by layer, shape (n_layers, 1)
        The resistances from the first and last nodes to the two ends.
    at_wall : int
        How many of the first nodes touch the wall.
    """

    places: np.ndarray
    resistivity: Any
    inner: Any
    outer: Any
    at_wall: int = 1

    @classmethod
    def add(
        cls,
        ground: Ground,
        cells: Cells,
        start: Any,
        stretch: Any,
        active: np.ndarray,
        mean: Mean,
        resistivity: Any,
        core: bool = False,
    ) -> "Rings":
        """Add the rings at ``start + stretch · cells``, in the layers that are `active`.

        With `core`, the first ring is a whole disc.
        """
        (faces, centres, *_), count = cells, len(cells.centres)
        widths = stretch * np.diff(faces)
        area = 2 * np.pi * np.exp(2 * (start + stretch * centres)) * widths
        if core:
            area = area + np.pi * np.exp(2 * start) * (np.arange(count) == 0)
        places = ground.nodes(Footprint.of(np.ones((count, 1)), active[:, None], area, mean))
        resistivity = settled(resistivity / (2 * np.pi))
        stretched = resistivity * stretch
        faces = np.array([cells.start, *faces[1:-1], cells.end])
        inner, outer = stretched * (centres - faces[:-1]), stretched * (faces[1:] - centres)
        ground.join(places[:, :-1], places[:, 1:], 1 / (outer[:, :-1] + inner[:, 1:]))
        return cls(places, resistivity, inner[:, :1], outer[:, -1:])

    def connect(
        self, ground: Ground, place: Any, strata: np.ndarray, skin: Any, probes: Any = ()
    ) -> None:
        """Link a place to the wall in some strata, through a skin. The `probes` read the flow."""
        wall = np.where(strata[:, None], self.places[:, : self.at_wall], -1)
        conductance = ground.by_stratum(1 / (self.inner + self.resistivity[:, :1] * skin))
        ground.circuit.link(wall, place, conductance)
        for probe in probes:
            ground.circuit.tap_flow(probe, wall, place, conductance)


def ring_weights(knots: np.ndarray, ends: tuple[float, float], x: Any) -> Any:
    """Return the weights of the values at `knots` that give a natural spline's value at each x.

    It goes on in a straight line as far as the `ends`, and is constant beyond them.
    """
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    for end, knot in zip(ends, knots[[0, -1]], strict=True):
        if end != knot:
            line = np.zeros((4, 1, len(knots)))
            line[2, 0] = spline(knot, 1)
            line[3, 0] = spline(knot) + min(end - knot, 0) * line[2, 0]
            spline.extend(line, np.array([end]))
    weights = look_up(spline, x)
    return weights if isinstance(x, Formula) else np.where(np.abs(weights) < 1e-17, 0.0, weights)
