"""Square roots that are applied without being formed."""

import hashlib
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np


class RootOperator(ABC):
    """A linear map R from coefficients to a flat field. Two are equal when their arrays are."""

    n_cells: int
    n_terms: int

    @abstractmethod
    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        """Return R times each row of a matrix."""

    @abstractmethod
    def transposed(self, fields: np.ndarray) -> np.ndarray:
        """Return Rᵀ times each row of a matrix."""

    def rows(self, cells: np.ndarray) -> np.ndarray:
        """Return some rows of R."""
        units = np.zeros((len(cells), self.n_cells))
        units[np.arange(len(cells)), cells] = 1.0
        return self.transposed(units)

    @cached_property
    def key(self) -> str:
        """A digest of the operator."""
        digest = hashlib.sha256(type(self).__name__.encode())
        for value in vars(self).values():
            digest.update(np.asarray(value).tobytes())
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RootOperator) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.key[:8]})"
