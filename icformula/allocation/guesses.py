"""What the user expects of the expensive variables, and which variables those are."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np

from icformula import thresholds
from icformula.errors import ArgumentError, check_fraction, quote, suggest
from icformula.formula.functions import FUNCTIONS
from icformula.formula.syntax import from_r
from icformula.formula.terms import Factor, as_parsed, parse_terms
from icformula.notes import Note

_LEVEL = re.compile(r"\[.*?\]")  # as in histology[T.unfavourable]
_NAME = re.compile(r"[^\W\d][\w.]*(?![\w.(])")  # of a variable, which may have dots, as in R
_LARGEST_EFFECT = 5.0


@dataclass(frozen=True)
class Guesses:
    effects: dict[str, float]  # log ratios, under the user's names
    were_ratios: bool
    correlation: Any
    prevalence: Any

    @classmethod
    def checked(cls, effect: Any, ratio: Any, correlation: Any, prevalence: Any) -> Guesses:
        if effect is not None and ratio is not None:
            raise ArgumentError("Give either effect= or ratio=, which is exp(effect), not both.")
        argument, given = ("effect", effect) if ratio is None else ("ratio", ratio)
        if given is not None and not isinstance(given, Mapping):
            raise ArgumentError(f'{argument}= names the expensive variable, as in {{"X": 1.5}}.')
        effects = {}
        for name, value in (given or {}).items():
            is_number = isinstance(value, Real) and (ratio is None or float(value) > 0)
            log_ratio = (value if ratio is None else np.log(value)) if is_number else np.nan
            if not abs(log_ratio) <= _LARGEST_EFFECT:
                raise ArgumentError(
                    f"{argument}= is {value!r} for '{name}'. effect= is a log ratio from "
                    f"-{_LARGEST_EFFECT:g} to {_LARGEST_EFFECT:g}, and ratio= is exp(effect). Both "
                    "are per standard deviation, or else for a binary variable."
                )
            effects[str(name)] = float(log_ratio)
        return cls(effects, ratio is not None, correlation, prevalence)

    def variables(self, text: str, columns: Collection[str], scope: Mapping[str, Any]) -> list[str]:
        """Those that the effects name. `text` is the formula, and `scope` has its constants."""
        names = []
        for key in self.effects:
            plain = _LEVEL.sub("", key)
            if plain in columns or f"`{plain}`" in text:
                names.append(plain)
                continue
            for factor in parse_terms(from_r(plain, [*_NAME.findall(plain), *columns])).factors():
                names += [
                    name
                    for name in factor.values()
                    if name in columns
                    or factor.method == "lookup"
                    or not (name in FUNCTIONS or isinstance(scope.get(name), Real | ModuleType))
                ]
        return list(dict.fromkeys(names))

    def by_column(self, columns: Sequence[str], factors: Sequence[Factor]) -> dict[str, float]:
        """The effects under the names of the model's `columns`. X may stand for log(X)."""
        known, effects = {frozenset(name.split(":")): name for name in columns}, {}
        for key, value in self.effects.items():
            parts = frozenset(
                next((f.text for f in factors if _means(part, f)), part) for part in key.split(":")
            )
            if parts not in known:
                raise ArgumentError(
                    f"'{key}' is not a coefficient of an expensive variable, and only those "
                    f"take a guess. {suggest(key, columns)}"
                )
            effects[known[parts]] = value
        return effects

    def prevalence_of(self, factor: Factor, factors: Sequence[Factor]) -> float | None:
        value = self.prevalence
        if isinstance(value, Mapping):
            if stray := [key for key in value if not any(_means(key, f) for f in factors)]:
                raise ArgumentError(f"prevalence= names {quote(stray)}, which is not expensive.")
            value = _entry(value, factor)
        if value is not None:
            check_fraction("prevalence", value)
        return value

    def correlation_of(
        self, factor: Factor, factors: Sequence[Factor]
    ) -> float | Mapping[str, float] | None:
        """A number, or one for each of some cheap columns."""
        value = self.correlation
        if isinstance(value, Mapping) and any(_means(key, f) for key in value for f in factors):
            if stray := [key for key in value if not any(_means(key, f) for f in factors)]:
                raise ArgumentError(
                    f"correlation= names expensive variables, but also {quote(stray)}. Write "
                    '{"Xstar": 0.7, "age": 0.2}, or {"X": 0.7, "Y": {"age": 0.2}}.'
                )
            value = _entry(value, factor)
        for number in value.values() if isinstance(value, Mapping) else [value or 0]:
            if not isinstance(number, Real) or not abs(float(number)) < 1:
                raise ArgumentError(
                    f"A correlation must lie strictly between -1 and 1, not {number!r}."
                )
        return value

    def scale_notes(self, per_sd: Mapping[str, float]) -> list[Note]:
        """`per_sd` has the effects of the measurements."""
        return [
            Note(
                f"effect= is a log ratio, so {value:g} for '{name}' means a ratio of "
                f"{np.exp(value):.3g} per standard deviation, which is very large. To state the "
                f"ratio itself, whether it is {value:g} or {np.exp(value):.3g}, use ratio=.",
                "large_effect",
                [name],
                serious=True,
            )
            for name, value in per_sd.items()
            if value > thresholds.LARGE_EFFECT and not self.were_ratios
        ]


def _means(key: Any, factor: Factor) -> bool:
    plain = _LEVEL.sub("", str(key))
    return plain in factor.values() or factor.text in (plain, as_parsed(plain, factor.values()))


def _entry(values: Mapping[str, Any], factor: Factor) -> Any:
    return next((value for key, value in values.items() if _means(key, factor)), None)
