"""Metropolis with proposals from the prior (Cunha, sections 2.2.1-2.2.2)."""

from pymc_reservoir.inversion.gaussian import LowRankGaussian
from pymc_reservoir.inversion.target import Target
from pymc_reservoir.steps.parts.autoregressive import AutoregressiveMetropolis


class PriorMetropolis(AutoregressiveMetropolis):
    """Propose fields that honour the prior, and accept them by their likelihood (eq. 2.27).

    It needs no gradient and works with any likelihood, but is slow where data are precise. With
    no sensitivities to find a better start, chains start from prior draws.

    See :class:`.AutoregressiveMetropolis` for the parameters. By default it updates the variables
    that have Gaussian priors.
    """

    name = "prior_metropolis"
    advice = "Try moves='pcn', SensitivityMetropolis or pr.auto_step()"

    def _prepare(self, target: Target) -> None:
        self._require_gaussian_priors()
        self.gaussian = LowRankGaussian.standard(self.problem.size)
        self._find_mode_if_possible(target)
