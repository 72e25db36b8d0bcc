"""The porous medium, in the words of reservoir engineers and of hydrogeologists.

Both kinds reduce to the same three things: a face passes ``mobility · k · area / length`` for
each unit of pressure difference, a cell holds ``capacity · storage · volume`` for each unit of
pressure, and pressure starts at ``initial_value``.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pymc_reservoir.errors import SetupError, require_choice, require_finite, require_positive
from pymc_reservoir.grid import Grid
from pymc_reservoir.units import UNIT_SYSTEMS


@dataclass(frozen=True, eq=False)
class Reservoir:
    """A reservoir with one slightly compressible fluid. ``log_k`` is ln of millidarcies.

    Parameters
    ----------
    grid : Grid
    porosity : float or field
        A fraction.
    viscosity : float
        In cp.
    compressibility : float
        Total compressibility, in 1/psi or 1/bar.
    initial_pressure : float
        In psi or bar.
    units : {"field", "metric"}
        Field: ft, day, psi, reservoir barrels a day. Metric: m, day, bar, reservoir m³ a day.
    """

    grid: Grid
    porosity: ArrayLike
    viscosity: float
    compressibility: float
    initial_pressure: float
    units: str

    storage_name: ClassVar[str] = "porosity"

    def __post_init__(self) -> None:
        require_choice("units", self.units, UNIT_SYSTEMS)
        porosity = self.grid.positive_field("porosity", self.porosity)
        if (largest := porosity[self.grid.active].max()) > 1:
            raise SetupError(f"porosity is a fraction and cannot exceed 1, got {largest:g}")
        vars(self).update(
            porosity=porosity,
            viscosity=require_positive("viscosity", self.viscosity),
            compressibility=require_positive("compressibility", self.compressibility),
            initial_pressure=require_finite("initial_pressure", self.initial_pressure),
        )

    @property
    def storage(self) -> np.ndarray:
        """The porosity field."""
        return np.asarray(self.porosity)

    @property
    def mobility(self) -> float:
        """Darcy's constant over the viscosity."""
        return UNIT_SYSTEMS[self.units].darcy_constant / self.viscosity

    @property
    def capacity(self) -> float:
        """Fluid volume stored in a unit of pore volume by a unit of pressure."""
        return UNIT_SYSTEMS[self.units].volume_constant * self.compressibility

    @property
    def initial_value(self) -> float:
        """The initial pressure."""
        return self.initial_pressure


@dataclass(frozen=True, eq=False)
class Aquifer:
    """A confined aquifer in any consistent units. ``log_k`` is ln of hydraulic conductivity.

    Parameters
    ----------
    grid : Grid
    specific_storage : float or field
        In 1/length.
    initial_head : float
        With the default of 0, predictions are minus the drawdown.
    """

    grid: Grid
    specific_storage: ArrayLike
    initial_head: float = 0.0

    storage_name: ClassVar[str] = "specific_storage"
    mobility: ClassVar[float] = 1.0
    capacity: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        vars(self).update(
            specific_storage=self.grid.positive_field("specific_storage", self.specific_storage),
            initial_head=require_finite("initial_head", self.initial_head),
        )

    @property
    def storage(self) -> np.ndarray:
        """The specific storage field."""
        return np.asarray(self.specific_storage)

    @property
    def initial_value(self) -> float:
        """The initial head."""
        return self.initial_head


Medium = Reservoir | Aquifer
