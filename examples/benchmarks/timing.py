"""Timing for the benchmarks."""

import timeit
from collections.abc import Callable


def best_times(tasks: dict[str, Callable[[], object]], rounds: int = 15) -> dict[str, float]:
    """Return each task's best time in seconds. They take turns, so that noise hits all alike."""
    counts = {}
    for name, task in tasks.items():
        task()
        counts[name] = max(1, int(0.03 / timeit.timeit(task, number=1)))
    best = dict.fromkeys(tasks, float("inf"))
    for _ in range(rounds):
        for name, task in tasks.items():
            best[name] = min(best[name], timeit.timeit(task, number=counts[name]) / counts[name])
    return best
