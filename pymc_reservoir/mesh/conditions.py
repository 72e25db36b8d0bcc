"""Fixed pressures and fixed fluxes, which users place on cells, on the nodes of triangles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_reservoir.domain.boundaries import SIDES, Boundary, FixedFlux, FixedPressure, Patch
from pymc_reservoir.domain.lines import Edge, of_kind
from pymc_reservoir.errors import SetupError
from pymc_reservoir.grid import Grid
from pymc_reservoir.mesh.circuit import ABSENT, FREE, Circuit
from pymc_reservoir.mesh.ground import Ground
from pymc_reservoir.mesh.plan import Plan

# A flux is shared among the nodes from this many points along each side of a cell.
SAMPLES = 6
# A side's nodes are tied to its pressure by this times their transmissivity. Were they held
# outright, what leaks from them and what passes between them would be missing from its rate.
TIE = 1e7


def check_boundaries(grid: Grid, boundaries: Sequence[Any], bounded: bool) -> None:
    """Refuse what only a bounded mesh has."""
    if bounded and of_kind(boundaries, Edge):
        raise SetupError("an Edge is for ground without limits; a bounded mesh ends with its grid")
    for boundary in of_kind(boundaries, Boundary):
        boundary.patch(grid)
        if isinstance(boundary.where, str) and not bounded:
            raise SetupError(
                f"the side {boundary.where!r} has a boundary condition, but the mesh is unbounded "
                "and has no sides. Use WellMesh(bounded=True)"
            )
    if not bounded and not grid.active.all():
        raise SetupError(
            "the grid has inactive cells, but the mesh is unbounded. Use WellMesh(bounded=True)"
        )


def add_boundaries(
    ground: Ground,
    plan: Plan,
    usable: np.ndarray,
    places: np.ndarray,
    boundaries: Sequence[Any],
) -> None:
    """Apply each boundary to the `places` of the triangles' nodes, by stratum and node."""
    grid, sides, fluxes = plan.outline.grid, {}, {}
    fixed = np.zeros(grid.n_cells, bool)
    for number, boundary in enumerate(boundaries):
        if not isinstance(boundary, FixedPressure | FixedFlux):
            continue
        patch, side = boundary.patch(grid), boundary.where
        side = side if isinstance(side, str) else None
        if isinstance(boundary, FixedFlux):
            fluxes[number] = patch, side
        elif side in ("top", "bottom"):
            levels = np.zeros((1, plan.outline.outside + 1))
            levels[0, patch.cells % plan.outline.outside] = patch.values
            nearest = plan.outline.nearest_active()[SIDES[side][1]] % plan.outline.outside
            levels[0, :-1] = levels[0, nearest]
            ground.hold_face(SIDES[side][1], levels, number)
        elif side:
            sides[number] = _side_levels(plan, patch, side)[ground.strata.layer]
        else:
            fixed[patch.cells] = True
            _hold_cells(ground, plan, places, patch, number)
    _tie_sides(ground, plan, places, sides)
    for number, (patch, side) in fluxes.items():
        patch = patch._replace(values=patch.values * ~fixed[patch.cells])
        taken, rates = _shared(ground, plan, usable, places, patch, side)
        ground.circuit.fluxes[number] = _freed(ground.circuit, taken), rates


def _shared(
    ground: Ground, plan: Plan, usable: np.ndarray, places: np.ndarray, patch: Patch, side: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the places from which a flux is taken, and their rates."""
    grid, strata, even = plan.outline.grid, ground.strata, (np.arange(SAMPLES) + 0.5) / SAMPLES
    axis, end = SIDES.get(side, (0, 0))
    u, v = (a.ravel() for a in np.meshgrid(*([abs(end)] if axis == i else even for i in (-1, -2))))
    layers, rows, columns = np.unravel_index(patch.cells, plan.outline.layers.shape)
    x = grid.x_edges[columns, None] + grid.dx[columns, None] * u
    points = plan.outline.plane(x, grid.y_edges[rows, None] + grid.dy[rows, None] * v)
    taken = np.zeros(places.shape)
    for layer in np.unique(layers):
        corners, shares = plan.triangles.locate(points[layers == layer].ravel(), usable[layer])
        # A point in a hub is in no triangle, and goes to the nearest.
        shares = np.maximum(shares, 0) / np.maximum(shares, 0).sum(axis=1, keepdims=True)
        rates = np.repeat(patch.values[layers == layer], len(u))[:, None] / len(u) * shares
        depths = strata.shares * (strata.layer == layer)
        depths = np.eye(len(strata))[end] if axis == -3 else depths
        taken += np.outer(depths, np.bincount(corners.ravel(), rates.ravel(), places.shape[1]))
    return places[taken != 0], taken[taken != 0]


def _freed(circuit: Circuit, places: np.ndarray) -> np.ndarray:
    """Replace held places by a free one beside them, so that a flux counts in both rates."""
    places, holders = places.copy(), circuit.holder[places]
    for holder in np.unique(holders[holders != FREE]):
        beside, own = circuit.places(0.0), holders == holder
        circuit.link(beside[None], places[own][:1], np.ones(1))
        places[own] = beside
    return places


def _levels(plan: Plan, patch: Patch) -> np.ndarray:
    """Return, by layer and node, the mean level of the patch's cells that touch it, or NaN."""
    outline, triangles, nudge = plan.outline, plan.triangles, 1e-7 * plan.spacing
    by_column = np.full(outline.active.shape, np.nan)
    by_column[np.divmod(patch.cells, outline.outside)] = patch.values
    nudges = nudge * np.exp(1j * (0.3 + np.arange(8) * np.pi / 4))
    around = by_column[:, outline.columns(triangles.points[:, None] + nudges)]
    counts = (~np.isnan(around)).sum(axis=2)
    # Where cells meet at just a corner, each has its own node there: the one of its triangles.
    corners = triangles.points[triangles.corners]
    inward = np.exp(1j * np.angle(triangles.centroids[:, None] - corners))
    layers, *where = np.nonzero(~np.isnan(by_column)[:, outline.columns(corners + nudge * inward)])
    own = np.zeros(counts.shape, bool)
    own[layers, triangles.corners[tuple(where)]] = True
    return np.nansum(around, axis=2) / np.where(own & (counts > 0), counts, np.nan)


def _side_levels(plan: Plan, patch: Patch, side: str) -> np.ndarray:
    """Return the level on a side by layer and node, and NaN off it."""
    outline, grid, (axis, end) = plan.outline, plan.outline.grid, SIDES[side]
    levels, (x, y) = _levels(plan, patch), outline.offsets(plan.triangles.points)
    edge = (grid.x_edges, grid.y_edges)[-1 - axis][end] - outline.origin[-1 - axis]
    across, along = (x, y + outline.origin[1]) if axis == -1 else (y, x + outline.origin[0])
    levels[:, np.abs(across - edge) > 1e-7 * plan.spacing] = np.nan
    layers, *position = np.unravel_index(patch.cells, outline.layers.shape)
    faces, centres = (position[0], grid.y) if axis == -1 else (position[1], grid.x)
    for layer in np.unique(layers):
        own = np.flatnonzero(layers == layer)
        # A pressure is given at the middle of each face. It runs straight between those, and on
        # to the ends of each stretch of active cells, whose neighbours do not bear on it.
        stretches = np.split(own, np.flatnonzero(np.diff(faces[own]) > 1) + 1)
        edges = grid.y_edges if axis == -1 else grid.x_edges
        for stretch in stretches:
            at, values = centres[faces[stretch]], patch.values[stretch]
            low, high = edges[faces[stretch[0]]], edges[faces[stretch[-1]] + 1]
            on = np.abs(along - np.clip(along, low, high)) <= 1e-7 * plan.spacing
            on &= ~np.isnan(levels[layer])
            smooth = np.interp(along[on], at, values)
            if len(at) > 1:
                slopes = np.diff(values) / np.diff(at)
                smooth += slopes[0] * np.minimum(along[on] - at[0], 0)
                smooth += slopes[-1] * np.maximum(along[on] - at[-1], 0)
            levels[layer, on] = smooth
    return levels


def _tie_sides(
    ground: Ground, plan: Plan, places: np.ndarray, sides: Mapping[int, np.ndarray]
) -> None:
    """Tie nodes to the levels of the sides, which are given by stratum and node."""
    every = np.array(list(sides.values()))
    for number, levels in sides.items():
        strata, nodes = np.nonzero(~np.isnan(levels) & (places != ABSENT))
        # Where two sides meet, the node takes their mean.
        held = ground.circuit.held(np.nanmean(every[:, strata, nodes], axis=0), number)
        columns = plan.outline.columns(plan.triangles.points[nodes], clamped=True)
        local = ground.transmissivity[ground.strata.layer[strata], columns]
        ground.circuit.link(places[strata, nodes], held, TIE * local)


def _hold_cells(ground: Ground, plan: Plan, places: np.ndarray, patch: Patch, number: int) -> None:
    circuit, outline = ground.circuit, plan.outline
    for centre in plan.sizes.wells:
        for cell in patch.cells[patch.cells % outline.outside == outline.columns(np.array(centre))]:
            raise SetupError(
                f"a well flows at the cell {outline.grid.index_of(cell)}, whose pressure is fixed"
            )
    levels = _levels(plan, patch)[ground.strata.layer]
    held = ~np.isnan(levels) & (places != ABSENT)
    own, levels = places[held], levels[held]
    # Where two boundaries meet, the node takes their mean.
    circuit.level[own] = np.where(
        circuit.holder[own] == FREE, levels, (levels + circuit.level[own]) / 2
    )
    circuit.holder[own] = number
