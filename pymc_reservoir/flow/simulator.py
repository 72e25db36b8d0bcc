"""What every simulator offers on NumPy arrays: value, adjoint and Jacobian."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pymc_reservoir.domain.boundaries import Boundary, checked_boundaries
from pymc_reservoir.domain.media import Medium
from pymc_reservoir.domain.observations import Sites, rows_by_test
from pymc_reservoir.domain.wells import Well, checked_wells
from pymc_reservoir.errors import SetupError, require_choice, require_memory
from pymc_reservoir.grid import Grid
from pymc_reservoir.mesh.cartesian import Assembly, Source, radial_resistance
from pymc_reservoir.mesh.parameters import Parameters
from pymc_reservoir.solver.lanes import LANES, pack
from pymc_reservoir.solver.network import Network, Readings
from pymc_reservoir.solver.shifts import rates_at
from pymc_reservoir.solver.solver import Solver
from pymc_reservoir.tables import checked_table

# Rows of a Jacobian taken at a time, which bounds the identity matrix that selects them.
JACOBIAN_ROWS = 512


class Simulator:
    """Predictions of a medium with wells, and their derivatives.

    Every method takes ``log_k``, a field or a scalar, and optionally these properties, which
    replace the values of the set-up:

    porosity or specific_storage, anisotropy, vertical_anisotropy, resistance : field or scalar
        As in `Reservoir` and `Aquifer`.
    initial_pressure or initial_head : scalar
        The pressure everywhere at time 0.
    skin, storage, offset : scalar, array of shape (n_wells,), or dict from well name to value
        The skin applies to wells that have a radius, and the wellbore storage to those that were
        set up with some. The offset of a gauge is added to its well's predictions.

    Inactive cells are ignored. An impossible state, such as a porosity that is not positive,
    gives NaN.
    """

    data: Any
    _network: Network

    def __init__(
        self,
        medium: Medium,
        wells: Well | Iterable[Well],
        boundaries: Boundary | Iterable[Boundary],
        quantity: str | None,
    ) -> None:
        if not isinstance(medium, Medium):
            raise SetupError(f"medium must be a Reservoir or an Aquifer, got {medium!r}")
        self.medium, self.grid = medium, medium.grid
        self.wells, self.boundaries = checked_wells(wells), checked_boundaries(boundaries)
        own = medium.labels.quantity
        self.quantity = require_choice("quantity", quantity or own, (own, "drawdown"))
        _require_room(self.grid)
        self._parameters = Parameters(medium, self.wells)
        self._mesh = Assembly(self._parameters, self.boundaries).mesh()
        self._solvers: dict[tuple[str, ...], Solver] = {}
        self._field_solver: tuple[Any, Any] = (None, None)

    @property
    def n_data(self) -> int:
        """Number of predictions."""
        return len(self.data)

    @property
    def properties(self) -> tuple[str, ...]:
        """The names of everything that can be given to `simulate`."""
        return tuple(self._parameters.defaults)

    def wells_with(self, name: str) -> list[str]:
        """Return the names of the wells to which ``skin``, ``storage`` or ``offset`` applies."""
        return [well.name for well in compress(self.wells, self._parameters.applies(name))]

    def shape_of(self, name: str) -> tuple[int, ...]:
        """Return the full shape of one of the `properties`."""
        return self._parameters.shape(name)

    def replace(self, **changes: Any) -> Self:
        """Return a new simulator with some of the constructor's arguments changed."""
        return type(self)(**self._arguments() | changes)

    def simulate(self, log_k: ArrayLike, **properties: Any) -> np.ndarray:
        """Return the predictions, shape (n_data,), in the order of the data's rows."""
        blocks = self._blocks(log_k, properties)
        return self._solver(tuple(blocks)).forward(_joined(blocks))[0]

    def value_and_vjp(
        self, log_k: ArrayLike, weights: ArrayLike, *, wrt: str = "log_k", **properties: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictions and the gradient of ``weights @ predictions``, in one pass.

        The gradient is with respect to the property named by `wrt`, in its full shape.
        """
        weights = np.asarray(weights, dtype=float)
        if weights.shape != (self.n_data,):
            raise SetupError(f"weights must have shape ({self.n_data},), got {weights.shape}")
        value, gradient = self._differentiate(log_k, properties, wrt, [weights[None]])
        return value, gradient[0]

    def jacobian(self, log_k: ArrayLike, *, wrt: str = "log_k", **properties: Any) -> np.ndarray:
        """Return the sensitivities to the property named by `wrt`, one for each prediction.

        For ``log_k`` the shape is ``(n_data, *grid.shape)``.
        """
        size = self.n_data
        rows = (
            np.eye(min(JACOBIAN_ROWS, size - i), size, i) for i in range(0, size, JACOBIAN_ROWS)
        )
        return self._differentiate(log_k, properties, wrt, rows)[1]

    def _arguments(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("medium", "wells", "data", "boundaries", "quantity")
        }

    def _blocks(self, log_k: ArrayLike, properties: Mapping[str, Any]) -> dict[str, np.ndarray]:
        if not properties:
            return {"log_k": self.grid.field("log_k", log_k).ravel()}
        return self._parameters.blocks(self._flat(log_k, properties))

    def _flat(self, log_k: ArrayLike, properties: Mapping[str, Any]) -> dict[str, np.ndarray]:
        given = self._parameters.given({"log_k": log_k, **properties})
        return {name: self._parameters.flat(name, value) for name, value in given.items()}

    def _differentiate(
        self, log_k: ArrayLike, properties: Mapping[str, Any], wrt: str, weights: Iterable[Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        parameters = self._parameters
        if wrt != "log_k" and properties.get(wrt) is None:
            default = parameters.defaults[require_choice("wrt", wrt, parameters.defaults)]
            properties = {**properties, wrt: default.reshape(parameters.shape(wrt))}
        blocks = self._blocks(log_k, properties)
        solver, vector = self._solver(tuple(blocks)), _joined(blocks)
        value, state = solver.forward(vector)
        parts = [solver.pullback(vector, state, rows) for rows in weights]
        products = parts[0] if len(parts) == 1 else np.vstack(parts)
        if wrt == "log_k":
            return value, products[:, : len(blocks["log_k"])].reshape(-1, *self.grid.shape)

        # Each entry of a block depends on one entry of a property, so one complex step in all of
        # them at once gives every slope.
        given: dict[str, Any] = self._flat(log_k, properties)
        result, start = np.zeros((len(products), len(given[wrt]))), 0
        for name, block in parameters.blocks(given | {wrt: given[wrt] + 1e-100j}).items():
            if np.iscomplexobj(block):
                columns = products[:, start : start + len(block)] * np.nan_to_num(
                    block.imag * 1e100
                )
                np.add.at(result.T, parameters.owners(wrt, name), columns.T)
            start += len(block)
        return value, result.reshape(-1, *parameters.shape(wrt))

    def _solver(self, blocks: tuple[str, ...]) -> Solver:
        """Return the solver whose parameters are the named blocks."""
        if blocks not in self._solvers:
            self._solvers[blocks] = self._bind(self._network, blocks)
        return self._solvers[blocks]

    def _bind(self, network: Network, blocks: tuple[str, ...]) -> Solver:
        return Solver(network._replace(values=self._parameters.values(blocks, self._mesh.positive)))

    def _network_for(self, sites: Sites) -> Network:
        """Return the network that predicts at `sites`."""
        raise NotImplementedError

    def _field(
        self, times: tuple[float, ...], test: Any, log_k: ArrayLike, properties: Any
    ) -> np.ndarray:
        """Return the prediction in every cell at each time, NaN where it is inactive."""
        active, blocks = np.flatnonzero(self.grid.active), self._blocks(log_k, properties)
        # The same times are usually asked for again, for the next draw.
        wanted, (known, solver) = (times, test, tuple(blocks)), self._field_solver
        if wanted != known:
            (test,) = rows_by_test(
                checked_table({"time": [0]} | ({} if test is None else {"test": [test]}), ()),
                self.wells,
            )
            cells = np.tile(active, len(times))
            sites = Sites(
                cells,
                np.full(len(cells), -1),
                np.repeat(times, len(active)),
                {test: np.arange(len(cells))},
            )
            solver = self._bind(self._network_for(sites), tuple(blocks))
            self._field_solver = wanted, solver
        fields = np.full((len(times), self.grid.n_cells), np.nan)
        fields[:, active] = solver.forward(_joined(blocks))[0].reshape(len(times), -1)
        return fields.reshape(-1, *self.grid.shape)

    def _assemble(
        self, shifts: np.ndarray, sources: Sequence[Source], weights: np.ndarray, sites: Sites
    ) -> Network:
        """Build a network that reads `sites`; `weights` is (n_data, n_sources, n_shifts)."""
        mesh, parameters, start = self._mesh, self._parameters, self._parameters.start
        volume_factor, resistances = (
            self.medium.formation_volume_factor,
            radial_resistance(parameters),
        )
        nodes = mesh.node_of_cell[sites.cells]
        terms = np.tile([0.0, 1.0, 0.0], (len(nodes), 1))
        entries = np.tile([start["zero"], start["one"], start["zero"]], (len(nodes), 1))
        for i, well in enumerate(self.wells):
            rows, perforation = sites.wells == i, np.searchsorted(parameters.perforation_wells, i)
            nodes[rows], entries[rows, 0] = mesh.node_of_well[i], start["offset"] + i
            if well.radius is None or mesh.has_wellbore[i]:
                continue
            entries[rows, 1:] = (
                start["loss"] + perforation,
                parameters.perforation_cells[perforation],
            )
            for test, members in sites.tests.items():
                members = members[rows[members]]
                rates = rates_at(well.history(test), sites.times[members])
                terms[members, 2] = rates * volume_factor * resistances[perforation]

        held = (nodes >= mesh.n_free) & (sites.times > 0)
        terms[held, 0], terms[held, 1] = mesh.nodes.level[nodes[held] - mesh.n_free], 0.0
        weights[nodes >= mesh.n_free] = 0
        if self.quantity == "drawdown":
            weights, terms = -weights, [0.0, 1.0, 0.0] - terms
        gauges, counts = np.unique(nodes, return_counts=True)
        order = np.argsort(nodes, kind="stable")
        return Network(
            mesh.pattern,
            mesh.nodes,
            mesh.links,
            pack(shifts),
            mesh.stack(sources, volume_factor),
            Readings(gauges, np.append(0, np.cumsum(counts)), order, pack(weights), terms, entries),
            parameters.values(("log_k",), mesh.positive),
        )


def _joined(blocks: Mapping[str, np.ndarray]) -> np.ndarray:
    return blocks["log_k"] if len(blocks) == 1 else np.concatenate(list(blocks.values()))


def _require_room(grid: Grid) -> None:
    """Refuse a grid whose factor cannot fit, from the fill that nested dissection leaves."""
    count, (thin, middle, _) = int(grid.active.sum()), sorted((grid.nz or 1, grid.ny, grid.nx))
    entries = count * (2 + 3 * thin * np.log2(2 * middle / thin))
    alternative = "Use fewer cells or layers; Grid.around grades them"
    require_memory(f"flow on {count:,} cells", 16 * LANES * entries, alternative)
