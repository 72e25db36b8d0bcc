"""A square root that is never formed, as an Op."""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch.basic import numba_funcify, numba_njit

from pymc_reservoir.bridge.compat import PortableOp
from pymc_reservoir.geostat.operators import RootOperator


class RootTimes(PortableOp):
    """Multiply each row of a matrix by R, or by its transpose."""

    __props__ = ("root", "transpose")

    def __init__(self, root: RootOperator, transpose: bool = False) -> None:
        self.root, self.transpose = root, transpose
        self.length = root.n_terms if transpose else root.n_cells

    def make_node(self, rows: Any) -> Any:
        return Apply(
            self, [rows], [pt.tensor(dtype="float64", shape=(rows.type.shape[0], self.length))]
        )

    def output_shapes(self, input_shapes: Any) -> Any:
        return [(input_shapes[0][0], self.length)]

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        """Do the work."""
        return self.root.transposed(rows) if self.transpose else self.root.apply(rows)

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self.multiply(inputs[0])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return [RootTimes(self.root, not self.transpose)(cotangents[0])]


@_vectorize_node.register(RootTimes)
def _batch_rows(op: RootTimes, node: Any, rows: Any) -> Any:
    flat = op(rows.reshape((-1, rows.shape[-1])))
    return flat.reshape((*tuple(rows.shape)[:-1], op.length)).owner


@numba_funcify.register(RootTimes)
def _numba_root_times(op: RootTimes, **_: Any) -> Any:
    # Numba has no FFT, and at these sizes the call into Python costs nothing that shows.
    multiply = op.multiply

    @numba_njit
    def root_times(rows: Any) -> Any:
        with numba.objmode(result="float64[:, ::1]"):
            result = multiply(rows)
        return result

    return root_times
