"""The checks that `diagnose` makes. Each returns a `Finding`."""

from typing import NamedTuple


class Finding(NamedTuple):
    """One row of a diagnosis."""

    ok: bool
    value: float
    advice: str
