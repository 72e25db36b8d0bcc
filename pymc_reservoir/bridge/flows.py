"""The public simulators: those of :mod:`pymc_reservoir.flow`, with the symbolic call added."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_reservoir.bridge.op import Forward
from pymc_reservoir.errors import SetupError, require_choice
from pymc_reservoir.flow.simulator import Simulator
from pymc_reservoir.flow.steady import SteadySimulator
from pymc_reservoir.flow.transient import TransientSimulator
from pymc_reservoir.flow.upscaling import METHODS, Upscaling
from pymc_reservoir.grid import Grid


class SymbolicCall(Simulator):
    """Makes a simulator callable on PyTensor variables."""

    data: Any

    def __call__(self, log_k: Any, **properties: Any) -> Any:
        """Return the predictions as a differentiable vector, in the order of the data's rows.

        Parameters
        ----------
        log_k : field or scalar
        porosity, specific_storage : field or scalar, optional
            The first for a reservoir, the second for an aquifer.
        skin : scalar, vector with one value for each well, or dict by well name, optional
        """
        given = self._given(properties)
        blocks = [self._field_block("log_k", log_k)]
        for name, value in given.items():
            blocks.append(
                self._skin_block(value) if name == "skin" else self._field_block(name, value)
            )
        return Forward(self._solver(tuple(given)))(*blocks)[0]

    def coarsen(self, grid: Grid, method: str = "flow") -> "CoarseFlow":
        """Return a cheaper simulator that takes the same fine fields, and upscales them to `grid`.

        See :func:`upscale` for the methods.
        """
        upscaling = Upscaling(self.grid, grid)
        coarse = cast(Any, type(self))(
            upscaling.medium(self.medium),
            self.wells,
            self.data,
            boundaries=[upscaling.boundary(boundary) for boundary in self.boundaries],
            **self._options,
        )
        return CoarseFlow(coarse, upscaling, require_choice("method", method, METHODS))

    def _field_block(self, name: str, value: Any) -> Any:
        if not isinstance(value, Variable):
            if name != "log_k":
                self.grid.positive_field(name, value)
            elif not np.isfinite(self.grid.field(name, value)[self.grid.active]).all():
                raise SetupError("log_k has values that are not finite")
        field = symbolic_field(self.grid, name, value)
        return pt.specify_shape(field.reshape((self.grid.n_cells,)), (self.grid.n_cells,))

    def _skin_block(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            value = self._skin_by_well(value)
        skin = pt.as_tensor_variable(value).astype("float64")
        self._check_skin_shape(skin.type.shape)
        shape = (len(self.wells),)
        return pt.specify_shape(skin + np.zeros(shape) if skin.ndim == 0 else skin, shape)


class TransientFlow(SymbolicCall, TransientSimulator):
    __doc__ = TransientSimulator.__doc__


class SteadyFlow(SymbolicCall, SteadySimulator):
    __doc__ = SteadySimulator.__doc__


@dataclass(frozen=True, eq=False)
class CoarseFlow:
    """A simulator on a coarse grid, called with fields on the fine one."""

    flow: SymbolicCall
    upscaling: Upscaling
    method: str

    def __call__(self, log_k: Any, **properties: Any) -> Any:
        """Return the coarse predictions as a symbolic vector."""
        fine, name = self.upscaling.fine, self.flow.medium.storage_name
        if properties.get(name) is not None:
            properties[name] = self.upscaling.average(
                symbolic_field(fine, name, properties[name]), pt
            )
        log_k = symbolic_field(fine, "log_k", log_k)
        return self.flow(self.upscaling.log_k(log_k, self.method, xp=pt), **properties)


def symbolic_field(grid: Grid, name: str, value: Any) -> Any:
    """Return a number, array or variable as a variable with the grid's shape."""
    if not isinstance(value, Variable):
        return pt.as_tensor_variable(grid.field(name, value))
    field = pt.as_tensor_variable(value).astype("float64")
    grid.check_shape(name, field.type.shape)
    if field.ndim == 0:
        return field + np.zeros(grid.shape)
    return pt.specify_shape(pt.atleast_Nd(field, n=len(grid.shape)), grid.shape)
