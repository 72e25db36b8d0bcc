"""Seconds from ``import`` to the first draw: five wells, against a plain Normal model as large."""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any


def first_draw(kind: str) -> None:
    """Print the time to the first draw, and end the process there."""
    start = time.perf_counter()
    import numpy as np
    import pymc as pm

    def stop(**_: Any) -> None:
        print(time.perf_counter() - start, flush=True)
        os._exit(0)

    options = {"chains": 1, "callback": stop, "progressbar": False}
    if kind == "plain":
        with pm.Model():
            pm.Normal("data", pm.Normal("x", shape=225)[:50], 0.4, observed=np.zeros(50))
            pm.sample(nuts_sampler="pymc", **options)
    else:
        import pymc_reservoir as pr

        with pr.cases.FiveWell(0.25).model():
            pm.sample(step=pr.auto_step(), **options)


def main() -> None:
    seconds: dict[str, list[float]] = {"plain": [], "ours": []}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(6):
            for kind, times in seconds.items():
                caches = {
                    "NUMBA_CACHE_DIR": f"{folder}/{kind}/numba",
                    "PYTENSOR_FLAGS": f"base_compiledir={folder}/{kind}/pytensor",
                }
                command, environment = [sys.executable, __file__, kind], os.environ | caches
                done = subprocess.run(command, env=environment, capture_output=True, check=True)
                times.append(float(done.stdout))
    for name, part in (("cold", slice(1)), ("warm", slice(1, None))):
        plain, ours = (min(times[part]) for times in seconds.values())
        print(f"{name}: {ours:.2f} s against {plain:.2f} s, or {ours / plain:.2f} times")


if __name__ == "__main__":
    first_draw(sys.argv[1]) if sys.argv[1:] else main()
