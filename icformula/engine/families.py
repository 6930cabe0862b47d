"""The link between the baseline, the covariates and survival, and its derivatives.

Survival is S = exp(-G(u)), where the *load* u is Lambda(t) exp(x'beta). The paper's model (1) has
G(u) = u. The logarithmic family has G(u) = log(1 + r u) / r, with the slope g(u) = 1 / (1 + r u).
With a the load at a row's left end, the row adds one of these parts to the log-likelihood:

    CENSORED    -G(a)
    INTERVAL    -G(a) + log(1 - exp(-(G(a + d) - G(a)))),    d the load's rise over the interval
    EXACT       -G(a) + log(s g(a)),                         s the load's slope at the event

Delayed entry adds the part ENTRY, +G(e), with e the load at entry.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from numbers import Real
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from icformula.errors import ArgumentError
from icformula.utils.arrays import Floats

_LARGEST_R = 20


class Part(Enum):
    """The kinds of addend in the log-likelihood."""

    CENSORED = auto()  # surviving to the left end
    INTERVAL = auto()  # surviving to the left end, then failing within the interval
    EXACT = auto()  # surviving to the left end, then failing at that time
    ENTRY = auto()  # makes any of the others conditional on surviving to entry


class Derivatives(NamedTuple):
    """A part's value and derivatives by its arguments. Second derivatives left out are zero."""

    value: Floats
    first: tuple[Any, ...]
    second: dict[tuple[int, int], Floats]


class Family(Protocol):
    """What the engine asks of a family."""

    @property
    def r(self) -> float:
        """What a saved fit records. It is 0 exactly when hazards are proportional."""

    def link(self, load: Floats) -> Floats: ...

    def link_slope(self, load: Floats) -> Floats: ...

    def differentiate(self, part: Part, loads: list[Floats], second: bool) -> Derivatives: ...


FamilyName = Literal["ph", "po"]


@dataclass(frozen=True)
class Transformation:
    """The logarithmic transformation family, S(t | x) = (1 + r Lambda(t) exp(x'beta)) ** (-1 / r).

    A positive coefficient means higher risk for every `r`.

    Parameters
    ----------
    r : float
        From 0 to 20. 0 is proportional hazards (``"ph"``), and 1 is proportional odds (``"po"``).

    Notes
    -----
    Under proportional odds, exp(coefficient) is the odds ratio of having had the event by any time.
    The hazard ratio starts at exp(coefficient) and fades towards 1, the faster the larger `r` is.

    Examples
    --------
    >>> import icformula as icf
    >>> model = icf.Model("Surv_ic(L, R) ~ Z", icf.simulate(), family=icf.Transformation(0.5))
    """

    r: float

    def __post_init__(self) -> None:
        if not isinstance(self.r, Real) or not 0 <= self.r <= _LARGEST_R:
            raise ArgumentError(f"r must be a number from 0 to {_LARGEST_R}, not {self.r!r}.")
        object.__setattr__(self, "r", float(self.r))

    def __str__(self) -> str:
        names = {0.0: "proportional hazards", 1.0: "proportional odds"}
        return names.get(self.r, f"logarithmic transformation, r = {self.r:g}")

    def link(self, load: Floats) -> Floats:
        """G: the cumulative hazard at a load."""
        return np.log1p(self.r * load) / self.r if self.r else load

    def link_slope(self, load: Floats) -> Floats:
        """g: the derivative of G."""
        return 1 / (1 + self.r * load)

    def differentiate(self, part: Part, loads: list[Floats], second: bool) -> Derivatives:
        """Differentiate one part of the log-likelihood by its loads. The solver calls this.

        CENSORED and ENTRY take the load at their time. INTERVAL and EXACT take the load's rise, or
        slope, and then the load at the left end.
        """
        if part in (Part.CENSORED, Part.ENTRY):
            return _log_survival(self, loads[0], second, sign=-1.0 if part is Part.ENTRY else 1.0)
        surviving = _log_survival(self, loads[1], second, sign=1.0)
        if self.r == 0:
            failing = (_log_hazard if part is Part.EXACT else _log_failure)(loads[0], second)
            return Derivatives(
                failing.value + surviving.value, failing.first + surviving.first, failing.second
            )
        transformed = _transformed_exact if part is Part.EXACT else _transformed_interval
        failing = transformed(self, loads, second)
        if second:
            failing.second[1, 1] += surviving.second[0, 0]
        first = (failing.first[0], failing.first[1] + surviving.first[0])
        return Derivatives(failing.value + surviving.value, first, failing.second)


def as_family(family: object) -> Transformation:
    if isinstance(family, Transformation):
        return family
    if family not in ("ph", "po"):
        raise ArgumentError(f"family={family!r} is not 'ph', 'po' or a Transformation(r).")
    return Transformation(float(family == "po"))


def _log_survival(family: Transformation, load: Floats, second: bool, sign: float) -> Derivatives:
    if family.r == 0:
        return Derivatives(-sign * load, (-sign,), {})
    slope = family.link_slope(load)
    curvature = {(0, 0): sign * family.r * slope**2} if second else {}
    return Derivatives(-sign * family.link(load), (-sign * slope,), curvature)


def _log_hazard(hazard: Floats, second: bool) -> Derivatives:
    inverse = 1 / hazard
    return Derivatives(np.log(hazard), (inverse,), {(0, 0): -(inverse**2)} if second else {})


def _log_failure(hazard: Floats, second: bool) -> Derivatives:
    """log(1 - exp(-hazard)) and its derivatives.

    The first derivative is 1 / (exp(hazard) - 1) = 0.5 / tanh(hazard / 2) - 0.5. Near 0, tanh is as
    accurate as expm1, and NumPy computes it faster.
    """
    first = 0.5 / np.tanh(0.5 * hazard)
    inverse_risk = first + 0.5
    first -= 0.5
    curvature = {(0, 0): -first * inverse_risk} if second else {}
    return Derivatives(-np.log(inverse_risk), (first,), curvature)


def _transformed_exact(family: Transformation, loads: list[Floats], second: bool) -> Derivatives:
    """log(s g(a)) and its derivatives, where the loads are the slope s and then a."""
    inverse, slope = 1 / loads[0], family.link_slope(loads[1])
    curvature = {(0, 0): -(inverse**2), (1, 1): (family.r * slope) ** 2} if second else {}
    return Derivatives(np.log(loads[0] * slope), (inverse, -family.r * slope), curvature)


def _transformed_interval(family: Transformation, loads: list[Floats], second: bool) -> Derivatives:
    """log(1 - exp(-h)) by the chain rule, where h = G(left + rise) - G(left) = G(rise g(left))."""
    r, (rise, left) = family.r, loads
    at_left, at_right = family.link_slope(left), family.link_slope(left + rise)
    outer = _log_failure(family.link(rise * at_left), second)
    h_first = (at_right, -r * rise * at_left * at_right)
    curvature = {}
    if second:
        by_rise = -r * at_right**2
        by_left = -r * h_first[1] * (at_left + at_right)
        curvature = {
            (a, b): outer.second[0, 0] * h_first[a] * h_first[b] + outer.first[0] * h_second
            for (a, b), h_second in {(0, 0): by_rise, (0, 1): by_rise, (1, 1): by_left}.items()
        }
    return Derivatives(outer.value, tuple(outer.first[0] * slope for slope in h_first), curvature)
