"""Timing for the benchmarks."""

import timeit
from collections.abc import Callable


def best_times(tasks: dict[str, Callable[[], object]], rounds: int = 15) -> dict[str, float]:
    """Return each task's best time in seconds. They take turns, so that noise hits all alike.

    A turn has several runs in a row, as a sampler makes them. The first pays for memory that the
    other tasks have pushed out, which can double the time of a large one.
    """
    counts = {}
    for name, task in tasks.items():
        task()
        counts[name] = max(1, int(0.01 / timeit.timeit(task, number=1)))
    best = dict.fromkeys(tasks, float("inf"))
    for _ in range(rounds):
        for name, task in tasks.items():
            runs = timeit.repeat(task, number=counts[name], repeat=3)
            best[name] = min(best[name], min(runs) / counts[name])
    return best
