"""Every difference between PyMC 5.28 (PyTensor 2) and PyMC 6 (PyTensor 3)."""

from typing import Any

import numpy as np
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from pytensor import gradient
from pytensor.graph.op import Op

# Forward-mode derivatives: (output, input, direction).
pushforward = getattr(gradient, "pushforward", None) or gradient.Rop


class PortableOp(Op):
    """An Op that defines ``pullback`` and ``output_shapes``, on either PyTensor."""

    def output_shapes(self, input_shapes: Any) -> Any:
        """Return the outputs' shapes."""
        raise NotImplementedError

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        """Return the cotangents of the inputs."""
        raise NotImplementedError(f"{self} has no derivative")

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return self.pullback(inputs, outputs, cotangents)

    def infer_shape(self, *arguments: Any) -> Any:
        # PyTensor 2 passes the function graph first.
        return self.output_shapes(arguments[-1])


class PortableStep(BlockedStep):
    """A step method that is told when a chain begins, on either PyMC."""

    def begin_chain(self, rng: np.random.Generator, draws: int | None) -> None:
        """Forget the previous chain. PyMC 5 does not say how many `draws` follow tuning."""
        raise NotImplementedError

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.begin_chain(get_random_generator(rng, copy=False), draws)

    def set_rng(self, rng: Any) -> None:
        self.begin_chain(get_random_generator(rng, copy=False), None)
