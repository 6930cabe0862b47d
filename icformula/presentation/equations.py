"""A model as a statistician would write it: once in LaTeX, from which the plain text is made."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from icformula.cohort.cohort import Cohort
from icformula.estimation.choice import Stated
from icformula.formula.encoding import ModelMatrix
from icformula.formula.terms import term_text

_MOST_TERMS = 12

_AS_TEXT = {
    r"\lambda": "λ",
    r"\Lambda": "Λ",
    r"\beta": "β",
    r"\gamma": "\N{GREEK SMALL LETTER GAMMA}",
    r"\tau": "τ",
    r"\pi": "π",
    r"\Sigma": "Σ",
    r"\cdots": "...",
    r"\le": "≤",
    r"\mid": "|",
    r"\exp": "exp",
    r"\log": "log",
    r"\quad": " ",
    r"\,": " ",
}
_ESCAPES = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim "} | {c: f"\\{c}" for c in "_%&#${}"}


@dataclass(frozen=True)
class _Line:
    """`template` is LaTeX, in which each @ stands for the next of `words`."""

    label: str
    template: str
    words: Sequence[str] = ()

    @property
    def latex(self) -> str:
        return self._filled(self.template, [_as_latex(word) for word in self.words])

    @property
    def text(self) -> str:
        text = re.sub(r"\\([a-zA-Z]+|,)", lambda match: _AS_TEXT[match[0]], self.template)
        return self._filled(re.sub(r"[{}]| (?= )", "", text), self.words)

    @staticmethod
    def _filled(template: str, words: Sequence[str]) -> str:
        return "".join(a + b for a, b in zip(template.split("@"), [*words, ""], strict=True))


@dataclass(frozen=True)
class Equations:
    """What :meth:`Model.equations` returns."""

    _lines: Sequence[_Line]

    @property
    def latex(self) -> str:
        """An aligned environment, for use inside display mathematics."""
        rows = (f"&{_as_latex(line.label)} && {line.latex}" for line in self._lines)
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    def __repr__(self) -> str:
        width = max(len(line.label) for line in self._lines) + 2
        return "\n".join(line.label.ljust(width) + line.text for line in self._lines)

    def _repr_latex_(self) -> str:
        return f"$${self.latex}$$"


def equations(cohort: Cohort, target: ModelMatrix, stated: Stated) -> Equations:
    r = stated.family.r
    if stated.likelihood == "conditional":
        predictor, words = _predictor(cohort, target, r"\beta", 1)
        odds = rf"\log(p / (1 - p)) = a_s + {predictor}, \quad @"
        given = ["is conditional on each set's number of cases, and so free of"]
        target_line = _Line("Target", odds, [*words, "p is the chance of being a case in set s"])
        return Equations([target_line, _Line("Likelihood", r"@ \, a_s", given)])
    lines = [*_hazards("Target", cohort, target, r, r"\beta", ""), *_censoring(cohort)]
    if cohort.design is not None:
        lines += _sampling(cohort)
    for rule in (rule for rule in cohort.reading.auxiliaries if rule.is_used):
        shown = [*rule.sources[:3], "...", rule.sources[-1]] if rule.sources[8:] else rule.sources
        words = [rule.name, ", ".join(shown), "by ridge regression"]
        lines.append(_Line("Prediction", r"@ = g(@), \quad @", words))
    for number, matrix in enumerate(cohort.working, start=1):
        label = f"Working {number}" if cohort.working[1:] else "Working"
        lines += _hazards(label, cohort, matrix, r, r"\gamma", "^*")
    if cohort.working:
        update = r"\beta_{@} = \beta_{@} - \Sigma_{12} \Sigma_{22}^{-1} (\gamma_{@} - \gamma_{@})"
        lines.append(_Line("Update", update, ["update", "IPW", "sample", "cohort"]))
    if cohort.formula.latent and cohort.predictors is not None:
        words = ["outcome", "x", ", ".join(cohort.formula.latent.variables), "x"]
        words += [", ".join(cohort.predictors.encoding.kinds), "summed over x if not sampled"]
        lines.append(_Line("Likelihood", r"P(@ \mid @) \, f(@ = @ \mid @), \quad @", words))
    return Equations(lines)


def _hazards(
    label: str, cohort: Cohort, matrix: ModelMatrix, r: float, letter: str, mark: str
) -> Iterator[_Line]:
    """One for each transition. Coefficients are numbered as in the summary."""
    names, first = cohort.outcomes.names, 1
    for k, (name, part) in enumerate(zip(names, matrix.by_transition(), strict=True), start=1):
        if name == "death" and cohort.outcomes.lacks_first_deaths:
            yield _Line(f"{label}, {name}", rf"\lambda{mark}_{{{k}}}(t) = 0")
            continue
        predictor, words = _predictor(cohort, part, letter, first)
        first += len(part.names)
        strata = ", ".join(map(str, part.encoding.terms.strata))
        index = (str(k) if names[1:] else "") + "s" * bool(strata)
        baseline, curve = f"{mark}_{{0{index}}}", f"{mark}_{{{index}}}" if index else mark
        risk = rf" \exp({predictor})" if predictor else ""
        load = rf"\Lambda{baseline}(t){risk}"
        if r == 0:
            template = rf"\lambda{curve}(t) = \lambda{baseline}(t){risk}"
        elif part.covariates.pieces is not None:  # the load adds up over the pieces
            template = (
                rf"\Lambda{curve}(t) = \log(1 + {r:g} \, U(t)) / {r:g}, \quad dU(t) = d{load}"
            )
        elif r == 1:
            template = rf"F{curve}(t) / (1 - F{curve}(t)) = {load}"
        else:
            template = rf"\Lambda{curve}(t) = \log(1 + {r:g} \, {load}) / {r:g}"
        if strata:
            template, words = rf"{template}, \quad @", [*words, f"s is the level of {strata}"]
        yield _Line(f"{label}, {name}" if names[1:] else label, template, words)


def _predictor(
    cohort: Cohort, matrix: ModelMatrix, letter: str, first: int
) -> tuple[str, list[str]]:
    terms, words, changing = [], [], set(cohort.changing)
    for rule in (r for r in cohort.reading.auxiliaries if changing.intersection(r.sources)):
        changing.update(n for n in matrix.encoding.kinds if n.startswith(rule.name))
    for k, (name, term) in enumerate(zip(matrix.names, matrix.terms, strict=True)):
        if _MOST_TERMS - 1 <= k < len(matrix.names) - 1:
            terms += [r"\cdots"] * (k == _MOST_TERMS - 1)
            continue
        factors = next(t for t in matrix.encoding.terms.terms if term_text(t) == term)
        varies = any(f.breaks or set(f.values()) & changing for f in factors)
        terms.append(rf"{letter}_{{{first + k}}} @" + "(t)" * varies)
        words.append(name)
    offsets = [str(factor) for factor in matrix.encoding.terms.offsets]
    return " + ".join(terms + ["@"] * len(offsets)), words + offsets


def _censoring(cohort: Cohort) -> Iterator[_Line]:
    """What is known of the event's time. It is called tau, since a column may be called T."""
    outcomes = cohort.outcomes
    column = {role: factor.text for role, factor in cohort.formula.response.arguments.items()}
    seen = outcomes if outcomes.has_unseen_events else outcomes.ending
    left, right = (column.get(role, column.get("time", "")) for role in ("left", "right"))
    is_interval = seen.is_event & ~seen.is_exact & ~seen.is_rounded
    unit = f"{seen.resolution:.4g}" if seen.resolution else "its unit"
    kinds = [
        (is_interval & (left != right), r"@ < \tau \le @", [left, right]),
        (is_interval & (left == right), r"\tau \le @", [right]),
        (seen.is_exact, r"\tau = @", [right]),
        (seen.is_rounded, r"@ - @ < \tau \le @", [right, unit, right]),
        (~seen.is_event, r"\tau > @", [left]),
    ]
    label = "Event time"
    for rows, template, words in kinds:
        if rows.any():
            yield _Line(label, rf"{template} \quad @", [*words, f"in {seen.count(rows):,} rows"])
            label = ""
    if "entry" in column:
        yield _Line("Entry", r"@ \, \tau > @", ["everything is conditional on", column["entry"]])
    if outcomes.has_unseen_events:
        words = [left, column["exit"], "is possible where no event was seen"]
        yield _Line("Unseen", r"@ < \tau \le @ \quad @", words)


def _sampling(cohort: Cohort) -> Iterator[_Line]:
    plan = cohort.plan.independent
    weights, label = plan.sampling.weights_in_table, "Sampling"
    for status, is_case in [("non-case", False), ("case", True)]:
        chances = 1 / weights[(weights > 0) & (plan.cells.is_case == is_case)]
        if len(chances):
            low, high = (f"{value:.3g}" for value in (chances.min(), chances.max()))
            value = rf"\pi = {low}" if low == high else rf"{low} \le \pi \le {high}"
            yield _Line(label, rf"{value} \quad @", [f"for a {status}"])
            label = ""
    words = ["IPW", "maximises the sample's log-likelihood, with the weights"]
    yield _Line("IPW", r"\beta_{@} \, @ \, 1 / \pi", words)


def _as_latex(words: str) -> str:
    """Special characters stand outside \\text, where both LaTeX and MathJax know their escapes."""
    parts = re.split(r"([\\^~_%&#${}])", words)
    return "{" + "".join(_ESCAPES.get(part, rf"\text{{{part}}}") for part in parts if part) + "}"
