"""A limit on BLAS threads."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS on one thread.

    The matrices here are small, and PyMC sets no limit in forked chains, whose spinning BLAS
    threads would take each other's cores.
    """
    # Most libraries have one limit for the whole process. A thread that finds it set leaves it
    # alone, or it might put back a limit that another thread has lifted meanwhile.
    limit = ExitStack()
    with _lock():
        libraries = _controller().lib_controllers
        if wide := tuple(library.filepath for library in libraries if library.num_threads != 1):
            limit.enter_context(_controller(*wide).limit(limits=1))
    try:
        yield
    finally:
        with _lock():
            limit.close()


@cache
def _controller(*files: str) -> ThreadpoolController:
    """Return the controller of the BLAS libraries in these files, or of all."""
    if files:
        return _controller().select(filepath=list(files))
    return ThreadpoolController().select(user_api="blas")


_locks: dict[int, threading.Lock] = {}


def _lock() -> threading.Lock:
    """Return this process's own lock: a fork may copy one that is held."""
    return _locks.setdefault(os.getpid(), threading.Lock())
