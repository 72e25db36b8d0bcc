"""What the forward run and its adjoint share: the values, and the layout of the state."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from pymc_reservoir.solver.lanes import aligned_zeros
from pymc_reservoir.solver.ldl import allocating_kernel, inner_kernel
from pymc_reservoir.solver.network import N_EXTRA, Network
from pymc_reservoir.solver.tape import run_steps

# Beyond this the squared modulus of a pivot overflows.
LOG_K_LIMIT = 200.0


def kernel(function: Any) -> Any:
    """Compile and cache under a name that changes with any of the solver's sources.

    Numba itself watches only one file, and fails on a cache whose argument types have changed.
    """
    names = ("adjoint", "kernels", "lanes", "ldl", "network", "pattern", "ports", "state", "tape")
    sources = b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in names)
    function.__qualname__ += f"_{hashlib.sha256(sources).hexdigest()[:8]}"
    return njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)


def state_size(network: Network) -> int:
    """Return the length of the state that `forward` fills."""
    return int(layout.py_func(network)[-1]) * network.shifts.size


@inner_kernel
def layout(network: Network) -> tuple[int, int, int, int, int]:
    """Return where the parts of a block begin, after its factor, and the block's length.

    They are the solutions, the row sums, the gauges' answers and the ports' system.
    """
    pattern, n_free = network.pattern, len(network.nodes.capacity)
    n_nodes = n_free + len(network.nodes.level) + N_EXTRA
    n_gauges, n_histories = len(network.readings.lag), len(network.readings.scale)
    sums = pattern.n_entries + len(network.sources.driven) * n_nodes
    answers = sums + max(pattern.n_parts, 1) * n_free
    system, width = answers + n_gauges * n_histories, len(network.ports.solution)
    return (
        pattern.n_entries,
        sums,
        answers,
        system,
        system + (width + n_gauges + n_histories) * width,
    )


@allocating_kernel
def zeros(like: np.ndarray, count: int) -> np.ndarray:
    """Return `count` zero elements of the kind in `like`."""
    flat = aligned_zeros(count * (like.size // len(like)))
    return flat.reshape((count,) + like.shape[1:])  # noqa: RUF005


@allocating_kernel
def evaluate(
    network: Network, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, bool]:
    """Return the values, the steps' slopes, 1/k, the conductances, and whether all are possible."""
    defaults, varying, _, log_k_entries, positive, _, _, steps = network.values
    values, slopes, possible = defaults.copy(), np.empty(len(steps.outputs)), True
    for i in range(len(parameters)):
        values[np.uint64(varying[i])] = parameters[i]
    run_steps(steps, values, slopes)
    inverse_k = np.empty(log_k_entries[-1] + 1)
    for entry in log_k_entries:
        possible &= abs(values[entry]) < LOG_K_LIMIT
        inverse_k[entry] = np.exp(-values[entry])
    for entry in positive:
        possible &= (values[np.uint64(entry)] > 0.0) & (values[np.uint64(entry)] < 1e30)

    ends, _, given, log_k, factor, resistance = network.links
    conductance = np.empty(len(ends))
    for link in range(len(given)):
        conductance[link] = values[np.uint64(given[link])]
    for link in range(len(log_k)):
        total = 0.0
        for side in range(2):
            scale = values[np.uint64(factor[link, side])] * inverse_k[np.uint64(log_k[link, side])]
            total += resistance[link, side] * scale
        conductance[link] = 1.0 / total
    return values, slopes, inverse_k, conductance, possible
