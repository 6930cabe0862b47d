"""A model's terms as a reader sees them: with headings, reference levels and readable labels."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

from icformula.cohort.sample_statistics import unequal_groups
from icformula.errors import ArgumentError
from icformula.formula.assay_calls import BATCH_ADJUSTED, DETECTED, assay_calls, unwrapped
from icformula.formula.assay_terms import ASSAY_TERMS, BELOW_LIMIT, SLOPE
from icformula.formula.encoding import Encoding, of_transition
from icformula.formula.execution import learnt_by
from icformula.formula.expression import parse_expression
from icformula.formula.functions import CURVES, FACTOR_FUNCTIONS
from icformula.formula.syntax import as_call, replace_names
from icformula.formula.terms import Factor, Term, as_parsed, term_text
from icformula.presentation.numbers import decimals_for, even_digits
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import level_label

_GROUPS = {2: "halves", 3: "tertiles", 4: "quartiles", 5: "quintiles", 10: "deciles"}
_FEW_GROUPS = 10
_ABOVE = "above the limit"
_STEPS = {"log2": "per doubling", "log10": "per tenfold rise"}


@dataclass(frozen=True)
class Line:
    label: str
    coefficient: str | None  # None is a reference level
    cases: int | None = None
    level: tuple[str, str] = ("", "")  # the term and the level under which a fit counts it


@dataclass(frozen=True)
class Block:
    """One term. A term with a single line needs no heading, so that line has the term's label."""

    term: Term
    label: str
    lines: list[Line]
    is_curve: bool  # its coefficients mean nothing one by one
    outcome: str | None = None  # of any transition but the first

    @property
    def text(self) -> str:
        return term_text(self.term)

    @property
    def name(self) -> str:
        """What the whole fit calls the term."""
        return self.text if self.outcome is None else of_transition(self.outcome, self.text)


@dataclass(frozen=True)
class Labels:
    """The user's labels. A key is a variable, a term, a coefficient, or (variable, level)."""

    given: Mapping[Any, Any] = field(default_factory=dict)
    within: str = ""  # shown in place of an SD or cut points, if the fit's are only one of several

    @classmethod
    def checked(cls, labels: Any) -> Labels:
        if labels is not None and not isinstance(labels, Mapping):
            raise ArgumentError(f"labels is a dict, as in {{'age': 'Age, years'}}, not {labels!r}.")
        # A term may be given as it was typed, or as the fit names it.
        respelt = {
            as_parsed(k): v for k, v in (labels or {}).items() if isinstance(k, str) and "(" in k
        }
        return cls({**respelt, **(labels or {})})

    def get(self, key: Any, default: str | None = None) -> str:
        return str(self.given.get(key, key if default is None else default))

    def of_level(self, variable: str, level: Any) -> str:
        return self.get(
            (variable, level), self.get((variable, level_label(level)), level_label(level))
        )

    def of_code(self, text: str) -> str:
        """Code with each variable's label in place of its name, and words for R's operators."""
        text = re.sub(r"is_in\(([^(),]+), c?\(?([^()]*)\)\)?", r"\1 in {\2}", text)
        return replace_names(re.sub(r"~\s*", "not ", text), self.get)

    def of_factor(self, factor: Factor, state: Mapping[str, Any], has_step: bool = True) -> str:
        """Without `has_step`, a call around the factor decides what the ratio compares."""
        call = as_call(factor.text) if factor.method == "python" else None
        if factor.text in self.given or factor.method != "python":
            return self.get(factor.text)
        if call is None or not call.positional:
            return self.of_code(factor.text)
        if factor.is_period:
            return self.get("period")
        first = call.positional[0]
        if call.name == "is_in":
            return self.of_code(factor.text)
        keeps_step = call.name in {"I", "center", *ASSAY_TERMS}
        inner = self.of_factor(Factor(first, "python"), state, has_step and keeps_step)
        within = f"within {self.of_code(call.keywords['by'])}" if "by" in call.keywords else ""
        within = within or self.within
        if call.name == "per_sd" and (learnt := learnt_by("per_sd", factor.text, state)):
            unit = "per SD" if has_step else "in SDs"
            return f"{inner}, {unit} {within or '(' + _shown_sd(learnt) + ')'}"
        if call.name == "quantiles" and (learnt := learnt_by("quantiles", factor.text, state)):
            return f"{inner}, {_GROUPS.get(learnt['n'], 'quantiles')} {within}".rstrip()
        if call.name in CURVES:
            return f"{inner}, {'polynomial' if call.name == 'poly' else 'spline'}"
        if call.name in _STEPS:
            return f"{inner}, {_STEPS[call.name] if has_step else call.name + ' scale'}"
        if call.name == "I":
            code = parse_expression(unwrapped(first))
            match code.tree.body:
                case ast.BinOp(
                    ast.Name() as name, ast.Div(), ast.Constant(int() | float() as step)
                ):
                    unit = "per" if has_step else "in units of"
                    return f"{self.get(code.name(name))}, {unit} {step:g}"
        is_wrapper = keeps_step or call.name in {"cut", *FACTOR_FUNCTIONS}
        return inner if is_wrapper else self.of_code(unwrapped(factor.text))

    def footnotes(self, factor: Factor, state: Mapping[str, Any]) -> list[str]:
        """What a factor's label leaves out: its batches, and each group's SD or cut points."""
        notes = [
            f"{self.of_code(', '.join(call.variables))} is adjusted for the shift of each "
            f"{self.of_code(call.second_text)}."
            for call in assay_calls([factor], BATCH_ADJUSTED)
        ]
        notes += [
            f"For {self.of_code(', '.join(call.variables))}, cases and non-cases had unequal "
            f"detection limits. The lower ones were raised, so {learnt['share']:.0%} of the "
            "subjects count as below the limit."
            for call in assay_calls([factor])
            if (learnt := learnt_by(call.function, call.text, state))
            and learnt["common_limit"] is not None
        ]
        groups = learnt_by("quantiles", factor.text, state) if factor.method == "python" else None
        if groups and "shares" in groups:
            notes.append(f"'{self.of_factor(factor, state)}': {unequal_groups(factor, groups)}")
        for function, what in [("per_sd", "SDs"), ("quantiles", "cut points")]:
            learnt = learnt_by(function, factor.text, state) if factor.method == "python" else None
            if not learnt or not 0 < len(learnt.get("by", ())) <= _FEW_GROUPS:
                continue
            by = min(parse_expression(factor.text).names_of_groups(), default="")
            values = (
                (
                    _shown_sd(of_group)
                    if function == "per_sd"
                    else ", ".join(_shown_cuts(learnt, group))
                )
                + f" for {self.of_level(by, _as_code(group))}"
                for group, of_group in learnt["by"].items()
            )
            notes.append(
                f"The {what} behind '{self.of_factor(factor, state)}': {'; '.join(values)}."
            )
        return notes

    def of_factor_level(self, factor: Factor, level: Any, state: Mapping[str, Any]) -> str:
        for key in [factor.text, *factor.values()]:
            if (label := self.of_level(key, level)) != level_label(level):
                return label
        groups = learnt_by("quantiles", factor.text, state) if factor.method == "python" else None
        if not groups or "by" in groups or self.within or level not in groups["levels"]:
            return level_label(level)
        cuts = _shown_cuts(groups)
        ranges = [f"\u2264{cuts[0]}", *(f">{a} to {b}" for a, b in pairwise(cuts)), f">{cuts[-1]}"]
        return f"{level} ({ranges[groups['levels'].index(level)]})"


def _shown_sd(learnt: Mapping[str, Any]) -> str:
    return f"{learnt['sd']:.{decimals_for(learnt['sd'] / 10, 0)}f}"


def _shown_cuts(learnt: Mapping[str, Any], group: str | None = None) -> list[str]:
    """With the same decimals in every group of by=."""
    of_all = learnt.get("by", {None: learnt})
    return even_digits(of_all[group]["shown"], [c for one in of_all.values() for c in one["shown"]])


def _as_code(label: str) -> int | str:
    """A group's label as labels= would have it."""
    return int(label) if re.fullmatch(r"0|-?[1-9]\d*", label) else label


def blocks(stored: StoredFit, labels: Labels, with_zeros: bool = False) -> list[Block]:
    """The terms in the order of the formula. Every coefficient has exactly one line.

    `with_zeros` shows a term of 0 and 1 as a factor, so that the unexposed have a line too.
    """
    first, *others = (_blocks(part, labels, with_zeros) for part in stored.by_transition())
    for outcome, terms in zip(stored.transitions[1:], others, strict=True):
        first += [_of_outcome(block, outcome, labels) for block in terms]
    return first


def _of_outcome(block: Block, outcome: str, labels: Labels) -> Block:
    label = of_transition(labels.get(outcome), block.label)
    label = labels.get(of_transition(outcome, block.text), label)
    lines = [
        replace(
            line,
            label=line.label if len(block.lines) > 1 else label,
            coefficient=line.coefficient and of_transition(outcome, line.coefficient),
        )
        for line in block.lines
    ]
    return replace(block, label=label, lines=lines, outcome=outcome)


def _blocks(stored: StoredFit, labels: Labels, with_zeros: bool) -> list[Block]:
    encoding, cases = stored.encoding, stored.profile["cases_by_level"]
    found = []
    for term in encoding.terms.terms:
        text = term_text(term)
        if not (names := [name for name, whole in encoding.columns.items() if whole == text]):
            continue
        parts = [labels.of_factor(factor, encoding.state) for factor in term]
        label = labels.get(text, " \u00d7 ".join(parts)) if len(term) > 1 else parts[0]
        lines = _level_lines(term[0], names, encoding, labels, cases) if len(term) == 1 else None
        details = [_details(name, term, encoding, labels) for name in names]
        if lines is None and len(names) > 1:
            lines = [
                Line(
                    labels.get(name, ", ".join(filter(None, detail)) or name),
                    name,
                    cases.get(name, {}).get("1"),
                    (name, "1"),
                )
                for name, detail in zip(names, details, strict=True)
            ]
        elif lines is None:
            named = (
                f"{p}: {detail}" if detail else p
                for p, detail in zip(parts, details[0], strict=True)
            )
            label = labels.get(names[0], labels.get(text, " \u00d7 ".join(named)))
            lines = [Line(label, names[0], cases.get(names[0], {}).get("1"), (names[0], "1"))]
            if with_zeros and len(term) == 1 and names[0] == text and text in cases:
                lines = _zero_and_one(term[0], labels, cases[text])
        is_curve = len(names) > 1 and any(
            detail not in ("", _ABOVE) and factor.text not in encoding.levels
            for factor, detail in zip(term, details[0], strict=True)
        )
        found.append(Block(term, label, lines, is_curve))
    return found


def _level_lines(
    factor: Factor,
    names: list[str],
    encoding: Encoding,
    labels: Labels,
    cases: Mapping[str, Mapping[str, int]],
) -> list[Line] | None:
    """None unless each coefficient compares one level with a reference level."""
    levels = {f"{factor.text}[T.{level}]": level for level in encoding.levels.get(factor.text, [])}
    if not set(names) < set(levels):
        return None
    return [
        Line(
            labels.get(name, labels.of_factor_level(factor, level, encoding.state)),
            name if name in names else None,
            cases.get(factor.text, {}).get(level_label(level)),
            (factor.text, level_label(level)),
        )
        for name, level in levels.items()
    ]


def _zero_and_one(factor: Factor, labels: Labels, cases: Mapping[str, int]) -> list[Line]:
    text, words = factor.text, ["0", "1"] if factor.method == "lookup" else ["no", "yes"]
    return [
        Line(
            labels.get((text, k), labels.get((text, str(k)), word)),
            text if k else None,
            cases[str(k)],
            (text, str(k)),
        )
        for k, word in enumerate(words)
    ]


def _details(name: str, term: Term, encoding: Encoding, labels: Labels) -> list[str]:
    """For each factor, the level or spline column that a coefficient's name has in brackets."""
    pattern = ":".join(rf"{re.escape(factor.text)}(?:\[(.*?)\])?" for factor in term)
    if (match := re.fullmatch(pattern, name, re.DOTALL)) is None:
        return [name] + [""] * (len(term) - 1)
    details = []
    for factor, detail in zip(term, match.groups(""), strict=True):
        levels = encoding.levels.get(factor.text, [])
        matches = [level for level in levels if detail in (f"T.{level}", str(level))]
        if matches:
            detail = labels.of_factor_level(factor, matches[0], encoding.state)
        elif factor.method == "python" and (
            learnt := learnt_by(DETECTED, factor.text, encoding.state)
        ):
            limit = (
                "a value at it"
                if assay_calls([factor], BATCH_ADJUSTED)
                else f"{learnt['limit']:.4g}"
            )
            below = f"below the limit, against {limit}"
            detail = {SLOPE: _ABOVE, BELOW_LIMIT: below}.get(detail, detail)
        details.append(detail)
    return details
