"""Every call that suited a release's signatures suits today's."""

import json
from dataclasses import make_dataclass
from pathlib import Path

import pytest

import pymc_reservoir as pr
from tests.release.signatures import breaks, call_breaks, interface, parameters_of
from tests.release.stored import stored

RELEASES = {name: json.loads(path.read_text()) for name, path in stored("signatures.json").items()}
FIRST = RELEASES["0.1.0/signatures.json"]


def faults(entries):
    return [f"{name} {fault}" for name, entry in entries.items() for fault in breaks(name, entry)]


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_public_has_broken(release):
    assert faults(RELEASES[release]) == []


def test_the_next_release_can_be_recorded():
    entries = json.loads(json.dumps(interface(Path(__file__).parents[2])))
    assert faults(entries) == []
    assert " at 0x" not in str(entries), "the repr of a default holds a memory address"


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        (lambda a, b=1, *, c=2, **options: 0, None),
        (lambda a=0, b=1, d=3, *, e=4, c=2, **more: 0, None),
        (lambda a, b=1, c=2, **options: 0, None),
        (lambda a, b=1, **options: 0, "lost the parameter c"),
        (lambda z=0, b=1, *, c=2, **options: 0, "lost the parameter a"),
        (lambda a, d=3, b=1, *, c=2, **options: 0, "b is no longer argument 2"),
        (lambda a, *, b=1, c=2, **options: 0, "b is no longer argument 2"),
        (lambda a, /, b=1, *, c=2, **options: 0, "a is no longer a keyword"),
        (lambda a, b=5, *, c=2, **options: 0, "default of b was 1, and is 5"),
        (lambda a, b, *, c=2, **options: 0, "default of b was 1, and is gone"),
        (lambda a, b=1, *, c=2, d, **options: 0, "new required parameter d"),
        (lambda a, b=1, *, c=2: 0, "any number of options"),
    ],
)
def test_a_signature_may_grow_and_nothing_else(new, fault):
    old = parameters_of(lambda a, b=1, *, c=2, **options: 0)
    found = list(call_breaks(old, parameters_of(new)))
    assert [fault in text for text in found] == [True] if fault else not found


@pytest.mark.parametrize(
    ("name", "value", "fault"),
    [
        ("Grid.volumes", lambda self: 0, "Grid has lost the attribute volumes"),
        ("Well.history", lambda self: 0, "Well.history has lost the parameter test"),
        ("plots.field", lambda: 0, "plots.field has lost the parameter"),
        ("SetupError", type("SetupError", (Exception,), {}), "is no longer a builtins.ValueError"),
        ("Annealed", make_dataclass("Annealed", []), "Annealed has lost the attribute"),
        ("Horowitz", type("Horowitz", (), {}), "is no longer a pymc_reservoir.steps.base"),
    ],
)
def test_a_changed_name_is_noticed(name, value, fault, monkeypatch):
    monkeypatch.setattr(f"{pr.__name__}.{name}", value)
    owner = f"{pr.__name__}.{name.split('.')[0]}"
    entries = {key: entry for key, entry in FIRST.items() if key.startswith(owner)}
    assert fault in "\n".join(faults(entries))


@pytest.mark.parametrize("name", ["pymc_reservoir.flow.gone.Name", "pymc_reservoir.Grid.gone"])
def test_a_lost_name_is_noticed(name):
    (fault,) = breaks(name, {})
    assert "cannot be imported" in fault
