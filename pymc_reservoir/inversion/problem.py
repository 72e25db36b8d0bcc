"""The view of a model through which every sampler works."""

from collections.abc import Collection

import numpy as np

from pymc_reservoir.inversion.compiled import FUNCTIONS, CompiledModel, Point
from pymc_reservoir.inversion.target import Target


class Problem(CompiledModel):
    """The compiled view of a model. It is built once and shared by all chains.

    Parameters
    ----------
    model : pymc.Model, optional
    vars : list of variables, optional
        The unknowns; by default every continuous variable. A field or other deterministic
        stands for the free variables behind it.
    compile_kwargs : dict, optional
        Passed to ``pytensor.function``.
    """

    def given(self, point: Point | None = None, frequent: Collection[str] = FUNCTIONS) -> Target:
        """Fix the model's other variables at their values in `point`, or at their initial ones.

        `frequent` names the functions that will be called often enough to be worth compiling.
        """
        point = self.initial_point if point is None else point
        others = [np.array(point[v.name], dtype=v.dtype) for v in self.others]
        return Target(self, others, frequent)
