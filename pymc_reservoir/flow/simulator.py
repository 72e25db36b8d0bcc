"""What every simulator offers on NumPy arrays: value, adjoint and Jacobian."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_reservoir.errors import SetupError, require_choice
from pymc_reservoir.flow.boundaries import Boundary, checked_boundaries
from pymc_reservoir.flow.lanes import pack
from pymc_reservoir.flow.media import Medium
from pymc_reservoir.flow.mesh import discretise
from pymc_reservoir.flow.network import Network, Properties, Readings, Sources
from pymc_reservoir.flow.observations import Sites
from pymc_reservoir.flow.shifts import rates_at
from pymc_reservoir.flow.solver import Solver
from pymc_reservoir.flow.wells import Well, checked_wells

# Rows of a Jacobian taken at a time, which bounds the identity matrix that selects them.
JACOBIAN_ROWS = 512


class Simulator:
    """Predictions of a medium with wells, and their derivatives.

    Every method takes ``log_k``, a field or a scalar, and optionally these properties, which
    replace the values of the set-up:

    porosity or specific_storage : field or scalar
        The first for a reservoir, the second for an aquifer.
    skin : scalar, array of shape (n_wells,), or dict from well name to value
        A scalar applies to every well that has a radius.

    Inactive cells are ignored. An impossible state, such as a porosity that is not positive,
    gives NaN.
    """

    _network: Network

    def __init__(
        self,
        medium: Medium,
        wells: Well | Iterable[Well],
        boundaries: Boundary | Iterable[Boundary],
    ) -> None:
        if not isinstance(medium, Medium):
            raise SetupError(f"medium must be a Reservoir or an Aquifer, got {medium!r}")
        self.medium = medium
        self.grid = medium.grid
        self.wells = checked_wells(wells)
        self._well_cells = np.array([well.cell(self.grid) for well in self.wells], dtype=int)
        self._log_ratio = np.array([well.log_radius_ratio(self.grid) for well in self.wells])
        self.boundaries = checked_boundaries(boundaries)
        self._mesh = mesh = discretise(medium, self.boundaries)
        for well, cell in zip(self.wells, self._well_cells, strict=True):
            if well.history[:, 1].any() and mesh.node_of_cell[cell] >= mesh.n_free:
                raise SetupError(f"well {well.name!r} flows in a cell whose pressure is fixed")
        # The constructor's further keywords, for building the same simulator on other inputs.
        self._options: dict[str, Any] = {}
        self._field_solver: tuple[Any, Any] = (None, None)
        self._solvers: dict[tuple[str, ...], Solver] = {}

    @property
    def n_data(self) -> int:
        """Number of predictions."""
        return len(self._network.readings.baseline)

    def simulate(self, log_k: ArrayLike, **properties: Any) -> np.ndarray:
        """Return the predictions, shape (n_data,), in the order of the data's rows."""
        names, parameters = self._parameters(log_k, properties)
        return self._solver(names).forward(parameters)[0]

    def value_and_vjp(
        self, log_k: ArrayLike, weights: ArrayLike, *, wrt: str = "log_k", **properties: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictions and the gradient of ``weights @ predictions``, in one pass.

        The gradient is with respect to the property named by `wrt`: a field, or one value for
        each well for the skin.
        """
        weights = np.asarray(weights, dtype=float)
        if weights.shape != (self.n_data,):
            raise SetupError(f"weights must have shape ({self.n_data},), got {weights.shape}")
        names, parameters = self._parameters(log_k, properties, wrt)
        solver = self._solver(names)
        value, state = solver.forward(parameters)
        return value, self._block(solver.pullback(parameters, state, weights[None]), wrt)[0]

    def jacobian(self, log_k: ArrayLike, *, wrt: str = "log_k", **properties: Any) -> np.ndarray:
        """Return the sensitivities to the property named by `wrt`.

        The shape is (n_data, *grid.shape), or (n_data, n_wells) for the skin.
        """
        names, parameters = self._parameters(log_k, properties, wrt)
        solver, n_data = self._solver(names), self.n_data
        state = solver.forward(parameters)[1]
        parts = [
            solver.pullback(parameters, state, np.eye(min(JACOBIAN_ROWS, n_data - i), n_data, i))
            for i in range(0, n_data, JACOBIAN_ROWS)
        ]
        return self._block(parts[0] if len(parts) == 1 else np.vstack(parts), wrt)

    def _block(self, derivatives: np.ndarray, name: str) -> np.ndarray:
        """Cut one property's columns out of derivatives with respect to the parameter vector."""
        if name == "skin":
            return derivatives[:, derivatives.shape[1] - len(self.wells) :]
        n_cells = self.grid.active.size
        first = 0 if name == "log_k" else n_cells
        return derivatives[:, first : first + n_cells].reshape(-1, *self.grid.shape)

    def _given(self, properties: Mapping[str, Any]) -> dict[str, Any]:
        """Return the properties that are set, in the order of the parameter vector."""
        known = (self.medium.storage_name, "skin")
        for name, value in properties.items():
            if name not in known and value is not None:
                raise SetupError(
                    f"{name!r} is not a property of this {type(self.medium).__name__}; "
                    f"use {known[0]!r} or {known[1]!r}"
                )
        return {name: properties[name] for name in known if properties.get(name) is not None}

    def _parameters(
        self, log_k: ArrayLike, properties: Mapping[str, Any], wrt: str = "log_k"
    ) -> tuple[tuple[str, ...], np.ndarray]:
        """Return the names of the further properties, and the parameter vector."""
        blocks = [self.grid.field("log_k", log_k).ravel()]
        if not properties and wrt == "log_k":
            return (), blocks[0]
        defaults = {self.medium.storage_name: self.medium.storage, "skin": {}}
        require_choice("wrt", wrt, ("log_k", *defaults))
        if wrt != "log_k" and properties.get(wrt) is None:
            properties = {**properties, wrt: defaults[wrt]}
        given = self._given(properties)
        for name, value in given.items():
            if name != "skin":
                blocks.append(self.grid.field(name, value).ravel())
            elif isinstance(value, Mapping):
                blocks.append(np.array(self._skin_by_well(value), dtype=float))
            else:
                self._check_skin_shape(np.shape(value))
                blocks.append(np.full(len(self.wells), value, dtype=float))
        return tuple(given), np.concatenate(blocks)

    def _skin_by_well(self, skin: Mapping[str, Any]) -> list[Any]:
        radii = {well.name: well.radius for well in self.wells}
        for name in skin:
            if name not in radii:
                raise SetupError(f"skin names the unknown well {name!r}; the wells are {[*radii]}")
            if radii[name] is None:
                raise SetupError(f"skin is given for well {name!r}, which has no radius")
        return [skin.get(well.name, well.skin) for well in self.wells]

    def _check_skin_shape(self, shape: tuple[int | None, ...]) -> None:
        if shape not in ((), (None,), (len(self.wells),)):
            raise SetupError(
                f"skin has shape {shape}; give a scalar, one value for each of the "
                f"{len(self.wells)} wells, or a dict by well name"
            )
        if not self._log_ratio.any():
            raise SetupError("skin has no effect, because no well has a radius")

    def _solver(self, names: tuple[str, ...]) -> Solver:
        """Return the solver whose parameters are ln k and the named properties."""
        if names not in self._solvers:
            self._solvers[names] = self._bind(self._network, names)
        return self._solvers[names]

    def _bind(self, network: Network, names: tuple[str, ...]) -> Solver:
        n_cells, has_storage = self.grid.n_cells, self.medium.storage_name in names
        properties = network.properties._replace(
            storage_at=n_cells if has_storage else -1,
            skin_at=n_cells * (1 + has_storage) if "skin" in names else -1,
        )
        return Solver(network._replace(properties=properties))

    def _network_for(self, sites: Sites) -> Network:
        """Return the network that predicts at `sites`."""
        raise NotImplementedError

    def _field(self, times: tuple[float, ...], log_k: ArrayLike, properties: Any) -> np.ndarray:
        """Return the pressure of every cell at each time, NaN where it is inactive."""
        active = np.flatnonzero(self.grid.active)
        names, parameters = self._parameters(log_k, properties)
        # The same times are usually asked for again, for the next draw.
        key, solver = self._field_solver
        if key != (times, names):
            cells = np.tile(active, len(times))
            sites = Sites(cells, np.full(len(cells), -1), np.repeat(times, len(active)))
            solver = self._bind(self._network_for(sites), names)
            self._field_solver = (times, names), solver
        values = solver.forward(parameters)[0]
        fields = np.full((len(times), self.grid.n_cells), np.nan)
        fields[:, active] = values.reshape(len(times), -1)
        return fields.reshape(-1, *self.grid.shape)

    def _assemble(
        self, shifts: np.ndarray, sources: Sources, weights: np.ndarray, sites: Sites
    ) -> Network:
        """Build a network that reads `sites`; `weights` is (n_data, n_sources, n_shifts)."""
        mesh, medium = self._mesh, self.medium
        nodes = mesh.node_of_cell[sites.cells]
        gauges, counts = np.unique(nodes, return_counts=True)
        baseline, held = np.full(len(nodes), medium.initial_value), nodes >= mesh.n_free
        baseline[held] += mesh.imposed[nodes[held] - mesh.n_free] * (sites.times[held] > 0)
        weights[held] = 0
        drop = np.zeros(len(nodes))
        for i, well in enumerate(self.wells):
            if well.radius is not None:
                drop[sites.wells == i] = rates_at(well.history, sites.times[sites.wells == i])
        drop /= 2 * np.pi * medium.mobility * self.grid.thickness
        readings = Readings(
            nodes=gauges,
            start=np.append(0, np.cumsum(counts)),
            rows=np.argsort(nodes, kind="stable"),
            weights=pack(weights),
            baseline=baseline,
            drop=drop,
            wells=sites.wells,
            well_cells=self._well_cells,
            log_ratio=self._log_ratio,
        )
        properties = Properties(
            active_cells=np.flatnonzero(self.grid.active),
            storage=medium.storage.ravel(),
            skin=np.array([well.skin for well in self.wells], dtype=float),
            storage_at=-1,
            skin_at=-1,
        )
        return Network(
            mesh.pattern, mesh.nodes, mesh.links, pack(shifts), sources, readings, properties
        )
