"""The published problems, ready to run."""

from pymc_reservoir.cases.chessboard import Chessboard
from pymc_reservoir.cases.five_well import FiveWell
from pymc_reservoir.cases.line import Line
from pymc_reservoir.cases.two_modes import TwoModes

__all__ = ["Chessboard", "FiveWell", "Line", "TwoModes"]
