"""Reading large files: time against pandas.read_csv, and growth of time and memory with size."""

import argparse
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import best_times

import pymc_reservoir as pr

Task = Callable[[], object]


def readers(folder: Path, rows: int) -> dict[str, tuple[Task, Task]]:
    """Write clean files, and return for each our reader and pandas's."""
    rng = np.random.default_rng(0)
    pressure = rng.normal(5000, 100, rows).round(3)
    table = pd.DataFrame({"well": rng.choice(["W1", "W2", "W3", "W4", "W5"], rows)})
    table["time"], table["pressure"] = np.arange(rows) / 100, pressure
    table.to_csv(observations := folder / "observations.csv", index=False)
    stamps = pd.date_range("2024-01-01", periods=rows, freq="s", name="date")
    pd.Series(pressure, stamps, name="pressure (psi)").to_csv(logger := folder / "logger.csv")
    pr.write_gslib(gslib := folder / "points.dat", table[["time", "pressure"]])
    return {
        "read_observations": (
            partial(pr.read_observations, observations),
            partial(pd.read_csv, observations),
        ),
        "read_logger": (partial(pr.read_logger, logger), partial(pd.read_csv, logger)),
        "read_gslib": (
            partial(pr.read_gslib, gslib),
            partial(pd.read_csv, gslib, sep=" ", skiprows=4, header=None),
        ),
    }


def peak_bytes(task: Task) -> int:
    """Return the most that Python and NumPy hold at once. Pandas's C buffers are not seen."""
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    print(f"{'reader':<18}{'rows':>10}{'seconds':>9}{'÷ pandas':>10}{'µs/row':>8}{'bytes/row':>11}")
    for rows in (arguments.rows // 16, arguments.rows // 4, arguments.rows):
        with tempfile.TemporaryDirectory() as folder:
            for name, (ours, theirs) in readers(Path(folder), rows).items():
                best = best_times({"ours": ours, "pandas": theirs}, arguments.rounds)
                print(
                    f"{name:<18}{rows:>10,}{best['ours']:>9.3f}"
                    f"{best['ours'] / best['pandas']:>10.2f}{1e6 * best['ours'] / rows:>8.2f}"
                    f"{peak_bytes(ours) / rows:>11.0f}"
                )


if __name__ == "__main__":
    main()
