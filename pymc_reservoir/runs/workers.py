"""Running independent tasks in this process, in a pool, or on any executor."""

import multiprocessing
import signal
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, Self

import cloudpickle
import numpy as np

from pymc_reservoir.cores import available_cores
from pymc_reservoir.errors import SetupError, require_count
from pymc_reservoir.inversion.threads import one_thread

# A batch is what an interrupt can lose. There are at least this many for each worker.
BATCHES_A_WORKER, LARGEST_BATCH = 8, 32

# Compiled functions are not safe to share, so each thread of a worker keeps its own copy.
_cache = threading.local()
_unpickling = threading.Lock()


class Workers:
    """A context in which one task, sent to each worker once, is run on many items.

    Parameters
    ----------
    task : callable
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
    cores : int, optional
        Without an executor, the size of a pool of processes; by default one for each core.
    """

    def __init__(
        self, task: Callable[[Any], Any], executor: Any = None, cores: int | None = None
    ) -> None:
        self._task, self._key, self._payload = task, uuid.uuid4().hex, b""
        self.count = available_cores() if cores is None else require_count("cores", cores)
        if executor is not None and not hasattr(executor, "submit"):
            raise SetupError(f"executor must be an Executor or a Dask client, got {executor!r}")
        if hasattr(executor, "get_executor"):
            self.count = sum(executor.nthreads().values()) or self.count
            executor = executor.get_executor(pure=False)
        self.count = getattr(executor, "_max_workers", self.count)
        self._executor = executor
        self._pool: Any = None

    def __enter__(self) -> Self:
        if (
            self._executor is None
            and self.count > 1
            and not multiprocessing.current_process().daemon
        ):
            # Forked processes inherit the compiled task.
            _cache.entry = (self._key, self._task)
            context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
            ignore = (signal.SIGINT, signal.SIG_IGN)
            self._executor = self._pool = futures.ProcessPoolExecutor(
                self.count, context, signal.signal, ignore
            )
        return self

    def __exit__(self, error: Any, *_: Any) -> None:
        if self._pool is not None:
            # An interrupt must not wait for members that take minutes.
            for process in list((self._pool._processes or {}).values()) if error else []:
                process.terminate()
            self._pool.shutdown(cancel_futures=True)
            vars(_cache).pop("entry", None)

    def map(self, items: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
        """Yield ``(item, task(item))`` as each is finished, in any order."""
        if self._executor is None:
            for item in items:
                yield item, _run(self._task, [item])[0]
            return
        size = int(np.clip(len(items) // (BATCHES_A_WORKER * self.count), 1, LARGEST_BATCH))
        waiting = [list(items[i : i + size]) for i in range(0, len(items), size)][::-1]
        running: dict[Any, list[Any]] = {}
        try:
            while waiting or running:
                while waiting and len(running) < self.count:
                    batch = waiting.pop()
                    running[self._executor.submit(_run_batch, self._key, None, batch)] = batch
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    batch, results = running.pop(future), future.result()
                    if results is not None:
                        yield from zip(batch, results, strict=True)
                        continue
                    # Batches go by key alone, and the task only where a worker lacks it.
                    self._payload = self._payload or cloudpickle.dumps(self._task)
                    running[self._executor.submit(_run_batch, self._key, self._payload, batch)] = (
                        batch
                    )
        finally:
            for future in running:
                future.cancel()


def _run_batch(key: str, payload: bytes | None, items: list[Any]) -> list[Any] | None:
    if getattr(_cache, "entry", (None,))[0] != key:
        if payload is None:
            return None
        with _unpickling:
            _cache.entry = (key, cloudpickle.loads(payload))
    return _run(_cache.entry[1], items)


def _run(task: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    with one_thread(), np.errstate(all="ignore"):
        return [task(item) for item in items]
