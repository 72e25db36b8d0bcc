"""Graphs that use ``pymc.dims``, in terms of plain tensors, which alone can be differentiated."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from pytensor.compile.ops import view_op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from pymc_reservoir.bridge.inputs import plain_tensor
from pymc_reservoir.geostat.covariance import has_dims


@node_rewriter([view_op])
def _without_view(fgraph: Any, node: Any) -> list[Any]:
    """Drop the view that names a deterministic, which lowering would leave with its dims."""
    return node.inputs


def lowered(outputs: Sequence[Any], inputs: Sequence[Any]) -> tuple[list[Any], dict[Any, Any]]:
    """Return tensors as functions of new, plain inputs, and what each of those stands for."""
    back = {plain_tensor(old).type(): plain_tensor(old) for old in inputs}
    replacements = {old: like(old, new) for old, new in zip(inputs, back, strict=True)}
    # Rewriting works in place, so it must be given a copy.
    copies = clone_replace(list(outputs), replacements)
    if uses_dims(copies):
        copies = rewrite_graph(copies, include=(), custom_rewrite=in2out(_without_view))
        copies = rewrite_graph(copies, include=("lower_xtensor",))
    return list(copies), back


def uses_dims(graphs: Sequence[Any]) -> bool:
    """Return whether any variable in the graphs has named dims."""
    return any(map(has_dims, ancestors(list(graphs))))


def like(variable: Any, tensor: Any) -> Any:
    """Return a tensor with the type of `variable`, and so with its dims if it has any."""
    if has_dims(variable):
        # PyTensor 2 warns on this import, which a user of dims has made already.
        from pytensor.xtensor import as_xtensor

        tensor = as_xtensor(tensor, dims=variable.dims)
    return variable.type.filter_variable(tensor)


def family(rv: Any) -> Any:
    """Return the Op that draws a random variable, for comparison with ``pm.Normal`` and so on."""
    op = _drawing(rv).op
    if not has_dims(rv) or not hasattr(op, "core_op"):
        return op
    # The parameters of a multivariate line up with its value only if its own axis comes last.
    own = tuple(op.core_dims[1])
    return op.core_op if rv.dims[rv.ndim - len(own) :] == own else op


def parameters_of(rv: Any) -> list[Any]:
    """Return the parameters of a known `family` as tensors that broadcast against the value."""
    node = _drawing(rv)
    if not has_dims(rv):
        return list(node.op.dist_params(node))
    given = node.inputs[1 + len(node.op.extra_dims) :]
    orders = [list(rv.dims) for _ in given]
    if isinstance(family(rv), pm.MvNormal):
        batch = [dim for dim in rv.dims[:-1] if dim in given[1].dims]
        orders[1] = [*(rv.dims[:-1] if batch else ()), *node.op.core_dims[0][1]]
    return [
        p.values.dimshuffle([p.dims.index(dim) if dim in p.dims else "x" for dim in order])
        if p.ndim
        else p.values
        for p, order in zip(given, orders, strict=True)
    ]


def _drawing(rv: Any) -> Any:
    """Return the node that draws a variable, which ``pymc.dims`` may have transposed."""
    transposed = has_dims(rv) and type(rv.owner.op).__name__ == "Transpose"
    return rv.owner.inputs[0].owner if transposed else rv.owner
