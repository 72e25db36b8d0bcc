"""Checkpoints: a folder of NumPy archives, with no pickle in them.

Format 1. ``run.npz`` describes the run, and every other ``*.npz`` is one finished part of it. An
archive's entry ``tree`` is JSON text, in which ``{"array": name}`` stands for another entry,
``{"dict": ...}`` for a dict and ``{"type": name, "fields": ...}`` for one of the `STATE_TYPES`.
"""

import json
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pymc_reservoir.errors import SetupError
from pymc_reservoir.files import replacing
from pymc_reservoir.inversion.gaussian import LowRankGaussian
from pymc_reservoir.inversion.problem import Problem
from pymc_reservoir.inversion.state import State
from pymc_reservoir.steps.parts.adaptation import StepSize, Windows
from pymc_reservoir.steps.parts.dynamics import Dynamics
from pymc_reservoir.steps.parts.health import ChainHealth
from pymc_reservoir.steps.parts.rattle import Surface

FORMAT = 1
# The only classes that reading creates. Their names and attributes are part of the format.
STATE_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (ChainHealth, Dynamics, LowRankGaussian, State, StepSize, Surface, Windows)
}


class Checkpoint:
    """A run's folder. Opening it creates it, or checks that it holds this same run.

    Parameters
    ----------
    path : path-like
    problem : Problem
    settings : dict
        Everything else that decides the draws, as plain values.
    random_seed : seed or None
        None takes over the seed of the stored run.
    """

    def __init__(
        self, path: Any, problem: Problem, settings: Mapping[str, Any], random_seed: Any
    ) -> None:
        self.folder, header = Path(path), Path(path) / "run.npz"
        self.entropy = entropy_of(random_seed)
        run = {
            "format": FORMAT,
            "variables": [[block.name, list(block.shape)] for block in problem.blocks],
            "probes": _probes(problem),
            "settings": json.loads(json.dumps(dict(settings), default=lambda v: v.tolist())),
            "entropy": self.entropy,
        }
        if not header.exists():
            if self.folder.is_file() or any(self.folder.glob("*.npz")):
                raise SetupError(f"{path} exists, but is not a checkpoint; choose a new folder")
            self.folder.mkdir(parents=True, exist_ok=True)
            self.save("run", run)
            return
        if (stored := _read(header)) is None:
            raise SetupError(f"{header} is damaged, so the run cannot be recognised")
        if difference := _difference(stored, run, random_seed is not None):
            raise SetupError(f"the checkpoint in {path} is from {difference}; choose a new folder")
        self.entropy = stored["entropy"]

    def save(self, name: str, tree: Any) -> None:
        """Store one part. It appears whole or not at all."""
        arrays: dict[str, Any] = {}
        text = json.dumps(_encoded(tree, arrays))
        with replacing(self.folder / f"{name}.npz") as temporary, open(temporary, "wb") as file:
            np.savez(file, tree=np.frombuffer(text.encode(), np.uint8), **arrays)

    def load(self, pattern: str) -> list[Any]:
        """Return the parts whose names match, in order of name. Damaged ones are left out."""
        parts = {path: _read(path) for path in sorted(self.folder.glob(f"{pattern}.npz"))}
        for path in (path for path, part in parts.items() if part is None):
            warnings.warn(f"{path} is damaged; its draws will be made again", stacklevel=4)
        return [part for part in parts.values() if part is not None]


def entropy_of(random_seed: Any) -> list[int]:
    """Return the entropy from which each member's or chain's own stream is spawned."""
    return np.random.default_rng(random_seed).integers(2**32, size=4).tolist()


def _probes(problem: Problem) -> np.ndarray:
    """Return numbers that change with the model or its data, but not with the machine."""
    centre, target = problem.position(problem.initial_point), problem.given(frequent=())
    values: list[Any] = []
    for turn in (1.0, 2.0):
        wave = np.sin(turn * np.arange(1, problem.size + 1) ** 1.5)
        state = target.evaluate(centre + 0.1 * wave)
        values += [[state.potential], state.residual, *map(np.ravel, problem.point(wave).values())]
    # A sample of a large model's entries is enough beside its potential.
    return np.concatenate([part[:: 1 + len(part) // 10_000] for part in values])


def _difference(stored: dict[str, Any], run: dict[str, Any], check_seed: bool) -> str:
    if stored["format"] != FORMAT:
        return f"a later release (format {stored['format']}, and this one reads {FORMAT})"
    if stored["variables"] != run["variables"]:
        return f"another model, with the variables {stored['variables']}"
    old, new = stored["probes"], run["probes"]
    if old.shape != new.shape or not np.allclose(old, new, rtol=1e-9, atol=1e-6, equal_nan=True):
        return "another model or other data"
    for name, value in stored["settings"].items():
        if run["settings"].get(name) != value:
            return f"a run with {name}={value!r}, not {run['settings'].get(name)!r}"
    return (
        "a run with another random_seed"
        if check_seed and stored["entropy"] != run["entropy"]
        else ""
    )


def _read(path: Path) -> Any:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            return _decoded(json.loads(archive["tree"].tobytes()), archive)
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
        return None


def _encoded(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        name = f"array_{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if STATE_TYPES.get(type(value).__name__) is type(value):
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        return {"type": type(value).__name__, "fields": _encoded(fields, arrays)}
    if isinstance(value, dict):
        return {"dict": {key: _encoded(entry, arrays) for key, entry in value.items()}}
    if isinstance(value, list):
        return [_encoded(entry, arrays) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, arrays: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(entry, arrays) for entry in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "dict" in value:
        return {key: _decoded(entry, arrays) for key, entry in value["dict"].items()}
    kind, fields = STATE_TYPES[value["type"]], _decoded(value["fields"], arrays)
    if issubclass(kind, tuple):
        return kind(**fields)
    instance = object.__new__(kind)
    vars(instance).update(fields)
    return instance
