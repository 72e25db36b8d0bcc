"""The number of steps in a trajectory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_reservoir.errors import SetupError, require_count

MAX_STEPS = 1024


@dataclass(frozen=True)
class TrajectoryLength:
    """A user's ``n_steps``: a number, a pair (least, most) to draw from, or None."""

    n_steps: Any

    def __post_init__(self) -> None:
        if self.n_steps is None:
            return
        if np.shape(self.n_steps) not in ((), (2,)):
            raise SetupError(f"n_steps must be a number or a pair, got {self.n_steps!r}")
        least, most = (
            require_count("n_steps", n) for n in np.broadcast_to(self.n_steps, 2).tolist()
        )
        if least > most:
            raise SetupError(f"n_steps must be a pair (least, most), got {self.n_steps!r}")
        vars(self)["n_steps"] = (least, most)

    def draw(self, typical: float, rng: np.random.Generator) -> int:
        """Return a number of steps; about `typical` if the user set none.

        A length that varies cannot resonate with the motion (Mackenzie, 1989).
        """
        if self.n_steps is not None:
            return int(rng.integers(self.n_steps[0], self.n_steps[1] + 1))
        return max(1, round(min(typical * rng.uniform(0.3, 1.7), MAX_STEPS)))
