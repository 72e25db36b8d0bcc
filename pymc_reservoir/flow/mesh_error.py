"""The error in space of a simulator's predictions, from a finer solution of the same site."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_reservoir.domain.boundaries import FixedFlux, side_cells
from pymc_reservoir.errors import MeshWarning, SetupError
from pymc_reservoir.grid import Grid
from pymc_reservoir.mesh.cartesian import peaceman_radius
from pymc_reservoir.mesh.parameters import WELL_PROPERTIES, field_properties
from pymc_reservoir.mesh.site import exchanges_fluid
from pymc_reservoir.mesh.well_mesh import COARSEST, FINEST, WellMesh

# A WellMesh is compared with one of this share of its error.
FINER = 0.25
# A grid's own cells are compared with a WellMesh of this accuracy, or else each is cut in three.
REFERENCE, PARTS = 0.003, 3


def mesh_error(flow: Any, given: Mapping[str, Any], against: WellMesh | None) -> np.ndarray:
    """Return a simulator's predictions less an estimate of the exact ones."""
    predicted = flow.simulate(**given)
    if flow.mesh is not None:
        if against is not None:
            return predicted - _on_mesh(flow, given, against)
        accuracy = min(flow.mesh.accuracy, COARSEST)
        if (finer := max(FINER * accuracy, FINEST)) > accuracy / 2:
            raise SetupError(f"there is no mesh much finer than {accuracy:g} to compare with")
        exact = _on_mesh(flow, given, replace(flow.mesh, accuracy=finer))
        # The finer mesh has its share of the error too, which the correction has none of.
        return (
            predicted - exact + (predicted - flow._correction - exact) * finer / (accuracy - finer)
        )

    grid = flow.grid
    ratios = given.get("anisotropy", flow.medium.anisotropy)[grid.active]
    if against is None and (min(grid.nx, grid.ny) == 1 or np.ptp(ratios) > 0):
        return predicted - _on_finer_cells(flow, given)
    sides = any(isinstance(boundary.where, str) for boundary in flow.boundaries)
    accuracy = REFERENCE if grid.nz is None else 0.01
    return predicted - _on_mesh(
        flow, given, against or WellMesh(accuracy, sides or not grid.made_by)
    )


def _on_mesh(flow: Any, given: Mapping[str, Any], mesh: WellMesh) -> np.ndarray:
    """Predict on another mesh. Properties go into the set-up where they shape the mesh."""
    given, medium, wells = dict(given), flow.medium, []
    if flow.mesh is None and "anisotropy" in given:
        medium = replace(medium, anisotropy=given.pop("anisotropy"))
    for well in flow.wells:
        skin = given.get("skin", {}).get(well.name, well.skin)
        if flow.mesh is None and well.radius is None and exchanges_fluid(well, medium):
            # What such a well reads of its cell is the pressure at Peaceman's radius.
            cells = well.cells(flow.grid)[:1]
            well = replace(well, radius=peaceman_radius(flow.grid, cells, 1.0)[0])
        wells.append(replace(well, skin=skin))
    given.pop("skin", None)
    finer = type(flow)(**flow._arguments() | {"medium": medium, "wells": wells, "mesh": mesh})
    return finer.simulate(**given)


def _on_finer_cells(flow: Any, given: Mapping[str, Any]) -> np.ndarray:
    """Predict with each cell cut in three along x and y, which keeps a node at its centre."""
    grid, medium = flow.grid, flow.medium
    nx, ny = (PARTS if count > 1 else 1 for count in (grid.nx, grid.ny))

    def cut(field: Any) -> np.ndarray:
        return np.broadcast_to(field, grid.shape).repeat(ny, axis=-2).repeat(nx, axis=-1)

    fine = Grid(
        grid.nx * nx,
        grid.ny * ny,
        grid.dx.repeat(nx) / nx,
        grid.dy.repeat(ny) / ny,
        cut(grid.thickness) if np.ndim(grid.thickness) else grid.thickness,
        grid.origin,
        cut(grid.active),
        dz=None if grid.nz is None else grid.dz,
    )
    boundaries = []
    for boundary in flow.boundaries:
        patch, where = boundary.patch(grid), boundary.where
        values = cut(
            np.bincount(patch.cells, patch.values, grid.n_cells).reshape(grid.shape)
        ).ravel()
        if isinstance(where, str):
            cells, parts = (
                side_cells(fine, where),
                len(side_cells(fine, where)) / len(side_cells(grid, where)),
            )
        else:
            where = cut(np.isin(np.arange(grid.n_cells), patch.cells).reshape(grid.shape))
            cells, parts = np.flatnonzero(where), nx * ny
        boundaries.append(
            type(boundary)(where, values[cells] / (parts if isinstance(boundary, FixedFlux) else 1))
        )

    fields = {name: getattr(medium, name) for name in field_properties(medium)}
    changes = {name: cut(field) for name, field in fields.items() if field is not None}
    setup = {"medium": replace(medium, grid=fine, **changes), "boundaries": boundaries}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MeshWarning)
        finer = type(flow)(**flow._arguments() | setup)
    cells_given = {n: cut(v) for n, v in given.items() if n not in WELL_PROPERTIES and np.ndim(v)}
    return finer.simulate(**{**given, **cells_given})
