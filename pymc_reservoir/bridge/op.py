"""The one Op that serves every simulator, and its adjoint.

The forward Op has a second output, the solver's state, which the adjoint takes as an input. So a
graph with both value and gradient factorises once, and neither Op remembers anything.
"""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.blockwise import vectorize_node_fallback

from pymc_reservoir.bridge.compat import PortableOp
from pymc_reservoir.bridge.linking import linked, symbol_name
from pymc_reservoir.solver.kernels import WHOLE
from pymc_reservoir.solver.lanes import aligned_zeros
from pymc_reservoir.solver.solver import Solver


class SolverOp(PortableOp):
    """An Op that is defined by a solver. Its parameter vector arrives in blocks."""

    __props__ = ("solver",)

    def __init__(self, solver: Solver) -> None:
        self.solver = solver


class Forward(SolverOp):
    """``(*blocks) -> (predictions, state)``. Each block is a vector of known length."""

    def make_node(self, *blocks: Any) -> Any:
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in self.output_shapes(None)]
        return Apply(self, [pt.as_tensor_variable(block) for block in blocks], outputs)

    def output_shapes(self, input_shapes: Any) -> Any:
        return [(self.solver.n_data,), (self.solver.state_size,)]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = self.solver.forward(np.concatenate(inputs))

    def connection_pattern(self, node: Any) -> Any:
        return [[True, False] for _ in node.inputs]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        if isinstance(cotangents[0].type, DisconnectedType):
            return [DisconnectedType()() for _ in inputs]
        gradient = Pullback(self.solver)(cotangents[0][None], outputs[1], *inputs)[0]
        ends = np.cumsum([block.type.shape[0] for block in inputs]).tolist()
        return [gradient[start:end] for start, end in zip([0, *ends], ends, strict=False)]


class Pullback(SolverOp):
    """``(weights, state, *blocks) -> weights @ Jacobian``, for a matrix of weights."""

    def make_node(self, weights: Any, state: Any, *blocks: Any) -> Any:
        weights = pt.as_tensor_variable(weights).astype("float64")
        shape = (weights.type.shape[0], self.solver.n_parameters)
        return Apply(self, [weights, state, *blocks], [pt.tensor(dtype="float64", shape=shape)])

    def output_shapes(self, input_shapes: Any) -> Any:
        return [(input_shapes[0][0], self.solver.n_parameters)]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        weights, state, *blocks = inputs
        outputs[0][0] = self.solver.pullback(np.concatenate(blocks), state, weights)


@_vectorize_node.register(Pullback)
def _batch_weights(op: Pullback, node: Any, weights: Any, *others: Any) -> Any:
    """Many weights at one state are one call, so a Jacobian costs a solve for each gauge."""
    if any(new.ndim != old.ndim for new, old in zip(others, node.inputs[1:], strict=True)):
        return vectorize_node_fallback(op, node, weights, *others)
    products = op(weights.reshape((-1, op.solver.n_data)), *others)
    return products.reshape((*tuple(weights.shape)[:-1], op.solver.n_parameters)).owner


@register_funcify_and_cache_key(Forward)
def _numba_forward(op: Forward, **_: Any) -> Any:
    network, size, kernel = op.solver.network, op.solver.n_parameters, op.solver.forward_kernel
    run, state_size = linked(kernel), op.solver.state_size

    @numba_njit
    def forward(*blocks: Any) -> Any:
        parameters = np.concatenate(blocks)
        if len(parameters) != size:
            raise ValueError("a property does not have the shape of the grid")
        state = aligned_zeros(state_size)
        return run((network, parameters, state, WHOLE)), state

    return forward, _cache_key(op.solver, kernel)


@register_funcify_and_cache_key(Pullback)
def _numba_pullback(op: Pullback, **_: Any) -> Any:
    network, n_data, kernel = op.solver.network, op.solver.n_data, op.solver.pullback_kernel
    run = linked(kernel)

    @numba_njit
    def pullback(weights: Any, state: Any, *blocks: Any) -> Any:
        if weights.shape[1] != n_data:
            raise ValueError("the weights do not have one column for each prediction")
        return run((network, np.concatenate(blocks), np.ascontiguousarray(state), weights.copy()))

    return pullback, _cache_key(op.solver, kernel)


def _cache_key(solver: Solver, kernel: Any) -> str:
    """Identify the generated code: the network built into it, the kernel it calls, and itself."""
    glue = b"".join(Path(__file__).with_name(name).read_bytes() for name in ("op.py", "linking.py"))
    return hashlib.sha256((solver.key + symbol_name(kernel)).encode() + glue).hexdigest()
