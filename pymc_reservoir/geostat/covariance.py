"""Stationary covariance models."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize, special

from pymc_reservoir.errors import SetupError, require_finite, require_positive


class Covariance(ABC):
    """A covariance that depends on the offset between two points. Models add with ``+``."""

    @abstractmethod
    def at_lag(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """Return the covariance at the offsets (dx, dy)."""

    def matrix(self, points: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """Return the covariances between two sets of (x, y) points, or within one."""
        points = np.asarray(points, dtype=float)
        others = points if others is None else np.asarray(others, dtype=float)
        return self.at_lag(points[:, None, 0] - others[:, 0], points[:, None, 1] - others[:, 1])

    def variogram(self, dx: Any, dy: Any = 0.0) -> np.ndarray:
        """Return the semivariogram at the offsets (dx, dy)."""
        origin = np.zeros(())
        return self.at_lag(origin, origin) - self.at_lag(np.asarray(dx), np.asarray(dy))

    def __add__(self, other: "Covariance") -> "Covariance":
        return Sum(self, other) if isinstance(other, Covariance) else NotImplemented


@dataclass(frozen=True)
class Sum(Covariance):
    """Two nested structures."""

    first: Covariance
    second: Covariance

    def at_lag(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        return self.first.at_lag(dx, dy) + self.second.at_lag(dx, dy)


@dataclass(frozen=True)
class Structure(Covariance):
    """One structure: ``variance · correlation(h / length_scale)``, plus `nugget` at h = 0.

    Parameters
    ----------
    variance : float
        The sill without the nugget.
    practical_range, length_scale : float or pair of floats
        Give one of the two. A pair makes the model anisotropic.
    nugget : float
    angle : float
        Degrees anticlockwise from +x to the axis of the pair's first range.
    """

    variance: Any = 1.0
    practical_range: Any = None
    length_scale: Any = field(default=None, kw_only=True)
    nugget: Any = field(default=0.0, kw_only=True)
    angle: Any = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        if (self.practical_range is None) == (self.length_scale is None):
            raise SetupError("give either practical_range or length_scale, and not both")
        name = "length_scale" if self.practical_range is None else "practical_range"
        for length in _pair(name, getattr(self, name)):
            require_positive(name, length)
        require_positive("variance", self.variance)
        require_finite("angle", self.angle)
        if require_finite("nugget", self.nugget) < 0:
            raise SetupError(f"nugget cannot be negative, got {self.nugget}")

    @property
    @abstractmethod
    def range_ratio(self) -> float:
        """The practical range over the length scale."""

    @abstractmethod
    def correlation(self, h: np.ndarray) -> np.ndarray:
        """Return the correlation at a distance of `h` length scales."""

    def at_lag(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        if self.length_scale is None:
            ranges = _pair("practical_range", self.practical_range)
            major, minor = (length / self.range_ratio for length in ranges)
        else:
            major, minor = _pair("length_scale", self.length_scale)
        cos, sin = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
        h = np.hypot((cos * dx + sin * dy) / major, (cos * dy - sin * dx) / minor)
        return self.variance * self.correlation(h) + self.nugget * (h == 0)


@dataclass(frozen=True)
class Spherical(Structure):
    """``1 - 1.5 h/a + 0.5 (h/a)³`` up to the range a, which is also its length scale.

    See :class:`Structure` for the parameters.
    """

    range_ratio = 1.0

    def correlation(self, h: np.ndarray) -> np.ndarray:
        h = np.minimum(h, 1.0)
        return 1 - 1.5 * h + 0.5 * h**3


@dataclass(frozen=True)
class Exponential(Structure):
    """``exp(-3h/a)`` for a practical range a, or ``exp(-h/l)`` for a length scale l.

    See :class:`Structure` for the parameters.
    """

    range_ratio = 3.0

    def correlation(self, h: np.ndarray) -> np.ndarray:
        return np.exp(-h)


@dataclass(frozen=True)
class Gaussian(Structure):
    """``exp(-3h²/a²)`` for a practical range a, or ``exp(-h²/(2l²))`` for a length scale l.

    See :class:`Structure` for the parameters.
    """

    range_ratio = 6**0.5

    def correlation(self, h: np.ndarray) -> np.ndarray:
        return np.exp(-(h**2) / 2)


@dataclass(frozen=True)
class Matern(Structure):
    """``2^(1-ν)/Γ(ν) r^ν K_ν(r)`` with ``r = sqrt(2ν) h/l``, for the smoothness `nu`.

    The practical range is where it falls to ``exp(-3)``, as for the exponential (ν = ½) and the
    Gaussian (ν → ∞). See :class:`Structure` for the other parameters.
    """

    nu: float = field(default=1.5, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0.05 <= require_finite("nu", self.nu) <= 30:
            raise SetupError(f"nu must be from 0.05 to 30, got {self.nu}; above, use Gaussian")

    @property
    def range_ratio(self) -> float:
        return optimize.brentq(lambda h: self.correlation(np.array(h)) - np.exp(-3), 1e-3, 10)

    def correlation(self, h: np.ndarray) -> np.ndarray:
        r = np.sqrt(2 * self.nu) * np.where(h > 0, h, 1.0)
        value = 2 ** (1 - self.nu) / special.gamma(self.nu) * r**self.nu * special.kv(self.nu, r)
        return np.where(h > 0, value, 1.0)


def _pair(name: str, value: Any) -> tuple[Any, Any]:
    if np.ndim(value) == 0:
        return value, value
    if len(value) != 2:
        raise SetupError(f"{name} must be a number or a pair, got {value!r}")
    return value[0], value[1]
