"""Questions about PyTensor graphs, and their compilation."""

from collections.abc import Iterable, Sequence
from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode, get_mode
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_funcify


def depends_on(outputs: Iterable[Any], inputs: Iterable[Any]) -> bool:
    """Return whether any output is computed from any input."""
    return not set(inputs).isdisjoint(ancestors(list(outputs)))


def compile_graph(
    inputs: Sequence[Any], outputs: Sequence[Any], model: Any, compile_kwargs: dict[str, Any]
) -> Any:
    """Compile with numba, unless a user's Op has only a Python implementation."""
    options = {"mode": _fastest_mode(outputs), "on_unused_input": "ignore", **compile_kwargs}
    with model:
        function = pm.compile(list(inputs), list(outputs), **options)
    function.trust_input = True
    return function


def batched_pullback(outputs: Sequence[Any], weights: Any, inputs: Sequence[Any]) -> list[Any]:
    """Return ``weights @ ∂outputs/∂input``, as one matrix for each input.

    The outputs are vectors of known length, and `weights` has a column for each of their entries.
    """
    batches, start = {}, 0
    for output in outputs:
        length = output.type.shape[0]
        batch = pt.specify_shape(weights[:, start : start + length], (None, length))
        batches[output.type()] = batch
        start += length
    gradients = pytensor.grad(
        None,
        list(inputs),
        known_grads=dict(zip(outputs, batches, strict=True)),
        disconnected_inputs="ignore",
        return_disconnected="zero",
    )
    rows = vectorize_graph([gradient.ravel() for gradient in gradients], batches)
    return [row if row.ndim == 2 else pt.zeros((weights.shape[0], row.shape[0])) for row in rows]


def _fastest_mode(outputs: Sequence[Any]) -> Any:
    fallback = numba_funcify.dispatch(Op)
    for variable in ancestors(list(outputs)):
        if variable.owner is None:
            continue
        kind = type(getattr(variable.owner.op, "core_op", variable.owner.op))
        foreign = kind.__module__.partition(".")[0] not in ("pytensor", "pymc")
        if (foreign or kind is FromFunctionOp) and numba_funcify.dispatch(kind) is fallback:
            return Mode("cvm" if pytensor.config.cxx else "vm", "fast_run")
    return get_mode("NUMBA")
