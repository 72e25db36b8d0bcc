"""Tuning of step sizes, and the windows of tuning draws. It stops when PyMC's tuning does."""

import numpy as np

from pymc_reservoir.inversion.state import State

# Tuning draws after which a metric is renewed. They do not depend on the length of tuning, which
# PyMC 5 does not tell a step, and they avoid the end of any round length.
WINDOW_ENDS = (16, 36, 76, 161, 351, 751)
# On a large grid a window keeps fewer states and Jacobians, of about this many numbers each.
STORED_ENTRIES = 20_000_000


class StepSize:
    """Robbins-Monro search for the step that gives a target acceptance rate.

    With no `target` the step stays as it is.
    """

    def __init__(self, initial: float, target: float | None, largest: float) -> None:
        self.target, self._log_largest = target, np.log(largest)
        self._log = self._log_average = np.log(initial)
        self._count = 0

    def value(self, tuning: bool) -> float:
        """Return the step to try while tuning, or the recent average after it."""
        return float(np.exp(self._log if tuning else self._log_average))

    def update(self, acceptance: float) -> None:
        """Learn from one acceptance probability."""
        if self.target is None:
            return
        self._count += 1
        gain = 2.0 / (self._count + 4) ** 0.6
        self._log = min(self._log + gain * (acceptance - self.target), self._log_largest)
        self._log_average += (self._log - self._log_average) * 4 / (self._count + 3)

    def loosen(self) -> None:
        """Search faster again, because the metric has changed."""
        self._count = min(self._count, 15)


class Windows:
    """Collects the states of tuning in windows of growing length."""

    def __init__(self) -> None:
        self._count = 0
        self._states: list[State] = []

    def add(self, state: State) -> list[State]:
        """Add a state. Return the window's states if it is the last of them, or else none."""
        self._count += 1
        if self._count > WINDOW_ENDS[-1]:
            return []
        self._states.append(state._replace(jacobian=None))
        del self._states[: -max(STORED_ENTRIES // len(state.position), WINDOW_ENDS[0])]
        if self._count not in WINDOW_ENDS:
            return []
        states, self._states = self._states, []
        return states
