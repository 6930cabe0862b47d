"""The model matrix of made-up people, who differ in one variable and are otherwise typical."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import ArgumentError, UnavailableError, quote, suggest, warn
from icformula.formula.assay_calls import DETECTED, assay_calls
from icformula.formula.encoding import Encoding
from icformula.formula.expression import TIME, parse_expression
from icformula.formula.functions import CURVES
from icformula.formula.syntax import as_call
from icformula.formula.terms import Factor, as_parsed
from icformula.notes import Note
from icformula.storage.profile import PERCENTILES, Variable
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import level_label
from icformula.utils.arrays import Floats

_POINTS = 100
_MOST_SETTINGS = 60


@dataclass(frozen=True)
class Contrasts:
    encoding: Encoding
    context: Mapping[str, Any]
    variables: Mapping[str, Variable]
    terms: tuple[str, ...] = ()  # the variables that are terms of the formula, and not columns

    @classmethod
    def of(cls, stored: StoredFit) -> Contrasts:
        context = stored.context(stored.encoding.terms.factors(), stored.encoding.kinds)
        encoding = stored.encoding.without_laboratory()
        variables = dict(stored.profile["variables"])
        for name, kind in encoding.kinds.items():
            if name not in variables:  # in a file of format version 1
                variables[name] = {"typical": kind["levels"][0]} if kind else {}
                if not kind and name in encoding.columns:
                    variables[name]["typical"] = float(stored.tree["baseline/center"].loc[name])
        return cls(encoding, context, variables)

    def resolve(self, name: Any, prefer_groups: bool) -> tuple[Contrasts, str]:
        """A variable or a term, as a variable of the result.

        With `prefer_groups`, a number that enters the model only in groups stands for those.
        """
        encoding = self.encoding
        factors = {factor.text: factor for factor in encoding.terms.factors()}
        if not isinstance(name, str):
            raise ArgumentError(f"Name one variable or term of the model, not {name!r}.")
        if name == TIME:
            return self, name
        if name in encoding.kinds:
            readers = self.factors_reading(name)
            if not (prefer_groups and len(readers) == 1 and self._regroups(readers[0], name)):
                return self, name
            return self._through(readers[0]) if self._own(readers[0]) == [name] else (self, name)
        factor = factors.get(name) or factors.get(as_parsed(name, encoding.kinds))
        if factor is None:
            known = {*encoding.kinds, *factors}
            raise ArgumentError(f"'{name}' is not in the target model. {suggest(name, known)}")
        return self._through(factor)

    def _through(self, factor: Factor) -> tuple[Contrasts, str]:
        names, levels = self._own(factor), self.encoding.levels.get(factor.text)
        call = as_call(factor.text)
        is_curve = call is not None and call.name in CURVES
        is_curve |= not levels and bool(assay_calls([factor], DETECTED))
        if len(names) == 1 and (is_curve or (levels and not self._regroups(factor, names[0]))):
            return self, names[0]
        if shared := [name for name in names if self.factors_reading(name) != [factor]]:
            raise ArgumentError(
                f"'{factor}' cannot change by itself, since other terms use {quote(shared)} too. "
                "Name the variable."
            )
        variable: Variable = {"typical": (levels or [0])[0], "values": levels or [0, 1]}
        encoding = self.encoding.with_term_as_variable(factor)
        variables = {**self.variables, factor.text: variable}
        terms = (*self.terms, factor.text)
        return replace(self, encoding=encoding, variables=variables, terms=terms), factor.text

    def _regroups(self, factor: Factor, name: str) -> bool:
        """Whether a factor gives a variable levels that are not simply its values."""
        if factor.method != "python":
            return False
        if (levels := self.encoding.levels.get(factor.text)) is None:
            is_condition = re.fullmatch(r"I\([^()]*[<>][^()]*\)", factor.text) is not None
            return is_condition and self.levels(name) is None
        return set(map(level_label, levels)) != set(map(level_label, self.levels(name) or ()))

    def _names(self, factor: Factor) -> list[str]:
        return [name for name in dict.fromkeys(factor.values()) if name in self.encoding.kinds]

    def _own(self, factor: Factor) -> list[str]:
        """Without those in its by=."""
        is_code = factor.method == "python"
        groups = parse_expression(factor.text).names_of_groups() if is_code else set()
        return [name for name in self._names(factor) if name not in groups]

    def factors_reading(self, name: str) -> list[Factor]:
        return [factor for factor in self.encoding.terms.factors() if name in factor.values()]

    def partners(self, name: str) -> list[str]:
        """The other variables on which its effect can depend."""
        terms = self.encoding.terms
        groups = [*terms.terms, *((offset,) for offset in terms.offsets)]
        names = ([n for factor in group for n in self._names(factor)] for group in groups)
        together = (other for group in names if name in group for other in group)
        return [other for other in dict.fromkeys(together) if other != name]

    def levels(self, name: str) -> list[Any] | None:
        """None for a measurement."""
        kind = self.encoding.kinds[name]
        return self.variables[name].get("values", kind["levels"] if kind else None)

    def typical(self, name: str) -> Any:
        if "typical" not in (variable := self.variables[name]):
            raise self._not_described(name)
        value = variable["typical"]
        return pd.Timedelta(seconds=value) if variable.get("is_duration") else value

    def percentiles(self, name: str, which: Sequence[float] = PERCENTILES) -> list[float]:
        if "percentiles" not in self.variables[name]:
            raise self._not_described(name)
        return [
            self.variables[name]["percentiles"][PERCENTILES.index(percent)] for percent in which
        ]

    def _not_described(self, name: str) -> Exception:
        if name in self.encoding.dates:
            return ArgumentError(f"'{name}' holds dates or durations. Give its values.")
        return UnavailableError(
            f"This fit was saved by icformula 0.1, which did not record the range of '{name}'. "
            "Give its values in values=, reference= or at=, or fit the model again."
        )

    def spread(self, name: str, count: int = _POINTS) -> list[Any]:
        """Values over a variable's whole range, closest together where the data are."""
        if (levels := self.levels(name)) is not None:
            return levels
        known = self.percentiles(name)
        places = np.linspace(0, len(known) - 1, count)
        return np.interp(places, np.arange(len(known)), known).tolist()

    def settings(self, names: Sequence[str]) -> list[dict[str, Any]]:
        """Enough combinations of some variables to show all the ways that they change an effect."""
        values = [self.spread(name, 9) for name in names]
        if prod(map(len, values)) <= _MOST_SETTINGS:
            return [dict(zip(names, chosen, strict=True)) for chosen in product(*values)]
        rng, count = np.random.default_rng(0), _MOST_SETTINGS + len(self.encoding.columns)
        picks = [rng.permutation(count) % len(choices) for choices in values]
        return [
            {
                name: choices[pick[k]]
                for name, choices, pick in zip(names, values, picks, strict=True)
            }
            for k in range(count)
        ]

    def differences(
        self,
        name: str,
        values: Sequence[Any],
        reference: Any,
        settings: Sequence[Mapping[str, Any]],
    ) -> Floats:
        """Settings by values by columns: each row minus the reference's. The offset comes last."""
        count, columns = len(values) + 1, {name: [*values, reference] * len(settings)}
        for other in (other for other in self.encoding.kinds if other != name):
            held = [s[other] if other in s else self.typical(other) for s in settings]
            columns[other] = [value for value in held for _ in range(count)]
        covariates = self.encoding.apply(pd.DataFrame(columns), self.context, for_ratios=True)
        offset = np.zeros(len(covariates.rows)) if covariates.offset is None else covariates.offset
        rows = np.column_stack([covariates.matrix, offset]).reshape(len(settings), count, -1)
        return rows[:, :-1] - rows[:, -1:]


def resolve_variable(
    stored: StoredFit, variable: str, prefer_groups: bool
) -> tuple[Contrasts, str]:
    if any(variable in factor.values() for factor in stored.encoding.terms.strata):
        raise ArgumentError(
            f"'{variable}' is in strata(), so it has a baseline for each level and no ratio. "
            "Compare its levels with standardized_risk()."
        )
    try:
        return Contrasts.of(stored).resolve(variable, prefer_groups)
    except ArgumentError as error:
        if not (outcome := stored.tree.attrs.get("outcome")):
            raise
        raise ArgumentError(f"For '{outcome}', which may have fewer terms: {error}") from None


def held_values(
    contrasts: Contrasts, name: str, by: str | None, at: Mapping[str, Any]
) -> dict[str, Any]:
    """The values of other variables: those in `at`, and typical ones for any that matter."""
    others = [other for other in contrasts.encoding.kinds if other not in (name, by)]
    for other, value in at.items():
        if other not in others:
            raise ArgumentError(f"at= cannot set '{other}'. {suggest(other, others)}")
        if np.ndim(value) != 0:
            raise ArgumentError(f"at= gives '{other}' one value. For several, add by='{other}'.")
    unset = [other for other in contrasts.partners(name) if other in others and other not in at]
    typical = {other: contrasts.typical(other) for other in unset}
    if typical:
        shown = " and ".join(f"{other} = {short(value)}" for other, value in typical.items())
        text = (
            f"The effect of '{name}' depends on {quote(typical)}. This is the effect at {shown}. "
            "In effects(), choose values with at=, or compare them with by=."
        )
        warn(Note(text, "held_values"))
    return {**at, **typical}


def beyond_range(variable: Variable, values: Sequence[Any]) -> list[Any]:
    """Those numbers that lie well outside the sample's."""
    if not (known := variable.get("percentiles") or variable.get("values")):
        return []
    margin = 0.02 * (known[-1] - known[0])
    numbers = (value for value in values if isinstance(value, Real))
    return [v for v in numbers if not known[0] - margin <= float(v) <= known[-1] + margin]


def warn_of_extrapolation(name: str, variable: Variable, values: Sequence[Any], what: str) -> None:
    if beyond := beyond_range(variable, values):
        known = variable.get("percentiles") or variable["values"]
        text = (
            f"'{name}' runs from {known[0]:g} to {known[-1]:g} in the sample, so the {what} at "
            f"{quote(dict.fromkeys(map(short, beyond)), 3)} is an extrapolation."
        )
        warn(Note(text, "extrapolation"))


def short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else level_label(value)
