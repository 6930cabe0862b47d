"""What aux(X ~ ...) has learnt: constants that turn anyone's cheap values into a stand-in for X."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from icformula.errors import quote
from icformula.utils.arrays import Floats


@dataclass(frozen=True)
class UsualRange:
    """A value beyond it looks like a code or a mistake, and counts as missing."""

    variable: str
    low: float
    high: float


@dataclass(frozen=True)
class AuxiliaryRule:
    variable: str
    terms: str  # that predict it
    sources: tuple[str, ...]  # their variables
    ranges: tuple[UsualRange, ...]
    filled: tuple[str, ...]  # the sources in which a typical value replaced a missing one
    columns: tuple[str, ...]
    ranked: bool  # the columns, and a measured variable, were taken as normal scores
    levels: tuple[str, ...]  # of a category, after its first. A measurement has none
    intercepts: tuple[float, ...]  # one for each level, or one for a measurement
    coefficients: tuple[tuple[float, ...], ...]  # likewise
    # The stand-in has these values where the linear predictor is at these knots. It is straight
    # between them, and level beyond them.
    knots: tuple[float, ...]
    values: tuple[float, ...]
    penalty: float  # this and the next two are as in RidgeFit
    slope: float
    r2: float
    is_used: bool

    def stand_ins(self, columns: list[Floats]) -> list[Floats]:
        # A matrix product can round equal rows differently, which would break ties by row order.
        linear = np.tile(np.array(self.intercepts)[:, None], len(columns[0]))
        for slopes, column in zip(np.transpose(self.coefficients), columns, strict=True):
            linear += np.outer(slopes, column)
        return list(np.interp(linear, self.knots, self.values))

    @property
    def name(self) -> str:
        """With which the names of its columns start."""
        return f"predicted {self.variable}"

    @property
    def accuracy(self) -> str:
        scale = " on normal scores" * (self.ranked and not self.levels)
        return f"cross-validated R² {max(self.r2, 0):.2f}{scale}"

    def __str__(self) -> str:
        filled = f"; gaps or codes in {quote(self.filled)} filled in" * bool(self.filled)
        unused = "; not used" * (not self.is_used)
        return f"{self.variable} ~ {self.terms}; {self.accuracy}{filled}{unused}"
