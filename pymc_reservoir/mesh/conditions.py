"""Fixed pressures and fixed fluxes, which users place on cells, on the nodes of triangles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_reservoir.domain.boundaries import SIDES, FixedFlux, Patch
from pymc_reservoir.errors import SetupError
from pymc_reservoir.grid import Grid
from pymc_reservoir.mesh.circuit import ABSENT, FREE
from pymc_reservoir.mesh.ground import Ground
from pymc_reservoir.mesh.plan import Plan

# A flux is shared among the nodes from this many points along each side of a cell.
SAMPLES = 6


def check_boundaries(grid: Grid, boundaries: Sequence[Any], bounded: bool) -> None:
    """Refuse what only a bounded mesh has."""
    for boundary in boundaries:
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
    for number, boundary in enumerate(boundaries):
        patch, side = boundary.patch(plan.outline.grid), boundary.where
        side = side if isinstance(side, str) else None
        if isinstance(boundary, FixedFlux):
            ground.circuit.fluxes[number] = _shared(ground, plan, usable, places, patch, side)
        elif side in ("top", "bottom"):
            levels = np.zeros((1, plan.outline.outside + 1))
            levels[0, patch.cells % plan.outline.outside] = patch.values
            nearest = plan.outline.nearest_active()[SIDES[side][1]] % plan.outline.outside
            levels[0, :-1] = levels[0, nearest]
            ground.hold_face(SIDES[side][1], levels, number)
        else:
            _hold_nodes(ground, plan, places, patch, side, number)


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


def _levels(plan: Plan, patch: Patch) -> np.ndarray:
    """Return, by layer and node, the mean level of the patch's cells that touch it, or NaN."""
    outline, points = plan.outline, plan.triangles.points
    by_column = np.full(outline.active.shape, np.nan)
    by_column[np.divmod(patch.cells, outline.outside)] = patch.values
    nudges = 1e-7 * plan.spacing * np.exp(1j * (0.3 + np.arange(8) * np.pi / 4))
    around = by_column[:, outline.columns(points[:, None] + nudges)]
    counts = (~np.isnan(around)).sum(axis=2)
    return np.nansum(around, axis=2) / np.where(counts > 0, counts, np.nan)


def _hold_nodes(
    ground: Ground, plan: Plan, places: np.ndarray, patch: Patch, side: Any, number: int
) -> None:
    circuit, outline, levels = ground.circuit, plan.outline, _levels(plan, patch)
    grid = outline.grid
    if side is not None:
        axis, end = SIDES[side]
        x, y = outline.offsets(plan.triangles.points)
        edge = (grid.x_edges, grid.y_edges)[-1 - axis][end] - outline.origin[-1 - axis]
        across, along = (x, y + outline.origin[1]) if axis == -1 else (y, x + outline.origin[0])
        levels[:, np.abs(across - edge) > 1e-7 * plan.spacing] = np.nan
        layers, *position = np.unravel_index(patch.cells, outline.layers.shape)
        centres = grid.y[position[0]] if axis == -1 else grid.x[position[1]]
        # A pressure that varies along the side is given at the middle of each face.
        for layer in np.unique(layers):
            own = layers == layer
            smooth = np.interp(along, centres[own], patch.values[own])
            levels[layer] = np.where(np.isnan(levels[layer]), np.nan, smooth)
    else:
        for centre in plan.sizes.wells:
            for cell in patch.cells[
                patch.cells % outline.outside == outline.columns(np.array(centre))
            ]:
                raise SetupError(
                    f"a well flows at the cell {grid.index_of(cell)}, whose pressure is fixed"
                )
    levels = levels[ground.strata.layer]
    held = ~np.isnan(levels) & (places != ABSENT)
    own, levels = places[held], levels[held]
    # Where two boundaries meet, the node takes their mean.
    circuit.level[own] = np.where(
        circuit.holder[own] == FREE, levels, (levels + circuit.level[own]) / 2
    )
    circuit.holder[own] = number
