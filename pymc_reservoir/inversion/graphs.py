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

# A graph with this many unknowns spends its time in the solver and in BLAS, so compiling gains
# nothing. One with a factorisation of this size takes most of a minute to compile, which does not
# pay for a function that is called only occasionally.
LARGE_POSITION, LARGE_FACTOR = 3000, 64
UNCOMPILED = Mode("py", "fast_run").excluding("fusion", "cxx_only", "BlasOpt")


def depends_on(outputs: Iterable[Any], inputs: Iterable[Any]) -> bool:
    """Return whether any output is computed from any input."""
    return not set(inputs).isdisjoint(ancestors(list(outputs)))


def compile_graph(
    inputs: Sequence[Any],
    outputs: Sequence[Any],
    model: Any,
    compile_kwargs: dict[str, Any],
    occasional: bool,
) -> Any:
    """Compile with numba, unless the graph is heavy or a user's Op has no numba version."""
    options = {
        "mode": _fastest_mode(inputs, outputs, occasional),
        "on_unused_input": "ignore",
        **compile_kwargs,
    }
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


def _fastest_mode(inputs: Sequence[Any], outputs: Sequence[Any], occasional: bool) -> Any:
    nodes = [variable.owner for variable in ancestors(list(outputs)) if variable.owner]
    fallback, native = numba_funcify.dispatch(Op), True
    for node in nodes:
        kind = type(getattr(node.op, "core_op", node.op))
        foreign = kind.__module__.partition(".")[0] not in ("pytensor", "pymc")
        if (foreign or kind is FromFunctionOp) and numba_funcify.dispatch(kind) is fallback:
            native = False
        large = kind.__name__ == "Cholesky" and (node.inputs[0].type.shape[-1] or 0) >= LARGE_FACTOR
        if large and occasional and depends_on(node.inputs, inputs):
            return UNCOMPILED
    if (inputs[0].type.shape[0] or 0) >= LARGE_POSITION:
        return UNCOMPILED
    return get_mode("NUMBA") if native else Mode("cvm" if pytensor.config.cxx else "vm", "fast_run")
