"""Running numbered, independent tasks in this process, in a pool, or on any executor."""

import hashlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np

from pymc_reservoir.errors import SetupError, require_count
from pymc_reservoir.inversion.threads import one_thread

Task = Callable[[int], Any]

# A batch is what an interrupt can lose. There are at least this many for each worker.
BATCHES_A_WORKER, LARGEST_BATCH = 8, 32

# Compiled functions are not safe to share, so each thread of a worker keeps its own copy.
_cache = threading.local()
_unpickling = threading.Lock()


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_tasks(
    task: Task, numbers: Sequence[int], executor: Any = None, cores: int | None = None
) -> Iterator[tuple[int, Any]]:
    """Yield ``(number, task(number))`` as each is finished, in any order.

    `executor` is a ``concurrent.futures`` executor or a Dask client. Without one, a pool of
    `cores` processes is started, by default one for each core.
    """
    cores = available_cores() if cores is None else require_count("cores", cores)
    if executor is not None:
        if not hasattr(executor, "submit"):
            raise SetupError(f"executor must be an Executor or a Dask client, got {executor!r}")
        if hasattr(executor, "get_executor"):
            cores = sum(executor.nthreads().values()) or cores
            executor = executor.get_executor(pure=False)
        yield from _distribute(task, numbers, executor, getattr(executor, "_max_workers", cores))
    elif min(cores, len(numbers)) <= 1 or multiprocessing.current_process().daemon:
        for number in numbers:
            yield _run(task, [number])[0]
    else:
        with _pool(task, cores) as (pool, key):
            yield from _distribute(task, numbers, pool, cores, key)


@contextmanager
def _pool(task: Task, cores: int) -> Iterator[tuple[futures.Executor, str | None]]:
    """Start processes, which inherit the compiled task where forking is safe."""
    forks = sys.platform == "linux"
    context = multiprocessing.get_context("fork" if forks else "spawn")
    _cache.entry = ("inherited", task)
    pool = futures.ProcessPoolExecutor(
        cores, context, signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield pool, "inherited" if forks else None
    except BaseException:
        # An interrupt must not wait for members that take minutes.
        for process in list((pool._processes or {}).values()):
            process.terminate()
        raise
    finally:
        del _cache.entry
        pool.shutdown(cancel_futures=True)


def _distribute(
    task: Task, numbers: Sequence[int], executor: Any, n_workers: int, key: str | None = None
) -> Iterator[tuple[int, Any]]:
    """Send batches by key alone, and the task itself only where a worker turns out to lack it."""
    payload = None if key else cloudpickle.dumps(task)
    key = key or hashlib.sha256(payload or b"").hexdigest()
    size = int(np.clip(len(numbers) // (BATCHES_A_WORKER * n_workers), 1, LARGEST_BATCH))
    waiting = [list(numbers[i : i + size]) for i in range(0, len(numbers), size)][::-1]
    running: dict[Any, list[int]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < n_workers:
                batch = waiting.pop()
                running[executor.submit(_run_batch, key, None, batch)] = batch
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                batch, results = running.pop(future), future.result()
                if results is None:
                    running[executor.submit(_run_batch, key, payload, batch)] = batch
                else:
                    yield from results
    finally:
        for future in running:
            future.cancel()


def _run_batch(key: str, payload: bytes | None, numbers: list[int]) -> Any:
    if getattr(_cache, "entry", (None,))[0] != key:
        if payload is None:
            return None
        with _unpickling:
            _cache.entry = (key, cloudpickle.loads(payload))
    return _run(_cache.entry[1], numbers)


def _run(task: Task, numbers: list[int]) -> list[tuple[int, Any]]:
    with one_thread(), np.errstate(all="ignore"):
        return [(number, task(number)) for number in numbers]
