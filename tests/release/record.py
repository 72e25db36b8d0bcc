"""Record what a release promises, in ``data/<version>``. Nothing that is there is written again.

At the released commit, run ``python -m tests.release.record`` on each supported PyMC version.
"""

import json
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_reservoir as pr
from tests.release import fields, flows, runs
from tests.release.pages import blocks_by_page
from tests.release.signatures import interface
from tests.release.stored import STORE

ROOT = Path(pr.__file__).parents[1]


def write_signatures(path):
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface(ROOT).items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_pages(folder):
    # As text files, which no formatter rewrites.
    for page, blocks in blocks_by_page(ROOT).items():
        path = folder / f"{page}.txt"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join(f"```python\n{block}```\n" for block in blocks), "utf-8")


def write_numbers(path, numbers, names):
    arrays = {f"{name}: {key}": value for name in names for key, value in numbers(name).items()}
    np.savez_compressed(path, **arrays)


def write_checkpoints(folder):
    for name in runs.STEPS | runs.ENSEMBLES:
        result = runs.sample(name, runs.DRAWS, folder / name)
        np.savez_compressed(folder / f"{name}.npz", **runs.contents(result))


def write_results(folder):
    folder.mkdir(parents=True)
    results = {"pymc": runs.sample_with_pymc(), "rml": runs.sample("sample_rml", runs.DRAWS, None)}
    for name, result in results.items():
        pr.write_netcdf(folder / f"{name}.nc", result)
        arrays = runs.contents(result) | {"forecast": runs.forecast(result)}
        np.savez_compressed(folder / f"{name}.npz", **arrays)


WRITERS = {
    "signatures.json": write_signatures,
    "pages": write_pages,
    "flows.npz": lambda path: write_numbers(path, flows.numbers, flows.FLOWS),
    "fields.npz": lambda path: write_numbers(path, fields.numbers, fields.PRIORS),
    "checkpoints": write_checkpoints,
    f"netcdf/pymc{pm.__version__.split('.')[0]}": write_results,
}

if __name__ == "__main__":
    (release := STORE / pr.__version__).mkdir(parents=True, exist_ok=True)
    for part, write in WRITERS.items():
        if not (release / part).exists():
            print(f"Writing {release / part} from {ROOT}", flush=True)
            write(release / part)
