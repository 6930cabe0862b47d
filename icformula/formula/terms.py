"""The right-hand side of one model: its terms, strata and offsets."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from formulaic.errors import FormulaicError

from icformula.errors import FormulaError
from icformula.formula.assay_calls import unwrapped
from icformula.formula.expression import cut_points, parse_expression, syntax_hint
from icformula.formula.formulaic_compat import expand_terms
from icformula.formula.functions import FACTOR_FUNCTIONS
from icformula.formula.syntax import as_call, backtick, from_r, replace_names
from icformula.limits import MAX_LEVELS, MAX_PARAMETERS


class Factor(NamedTuple):
    """As in formulaic: a column (lookup), some code (python) or a number (literal)."""

    text: str
    method: str

    def __str__(self) -> str:
        if self.method == "python" and not as_call(self.text):
            return f"{{{self.text}}}"
        return backtick(self.text) if self.method == "lookup" else self.text

    def values(self) -> list[str]:
        if self.method == "python":
            return parse_expression(self.text).values()
        return [self.text] if self.method == "lookup" else []

    @property
    def breaks(self) -> list[float]:
        """The cut points of any period() in it."""
        calls = parse_expression(self.text).calls() if self.method == "python" else []
        return [time for call in calls for time in cut_points(call)]

    @property
    def is_period(self) -> bool:
        return (
            bool(self.breaks) and (call := as_call(self.text)) is not None and call.name == "period"
        )

    def substitute(self, replacements: Mapping[str, str]) -> Factor:
        if self.method == "lookup" and self.text in replacements:
            return as_factor(replacements[self.text])
        if self.method != "python":
            return self
        if (plain := unwrapped(self.text, replacements, for_stand_ins=True)) != self.text:
            return as_factor(plain).substitute(replacements)
        enclosed = {
            name: text if as_factor(text).method == "lookup" or as_call(text) else f"({text})"
            for name, text in replacements.items()
        }
        return Factor(replace_names(self.text, enclosed.get), "python")


Term = tuple[Factor, ...]


def term_text(term: Term) -> str:
    return ":".join(factor.text for factor in term)


def as_factor(code: str) -> Factor:
    """An argument of a call, which is either a column's name or code."""
    if code.isidentifier() or (code.count("`") == 2 and code[0] == code[-1] == "`"):
        return Factor(code.strip("`"), "lookup")
    return Factor(code, "python")


@dataclass(frozen=True)
class Terms:
    terms: tuple[Term, ...] = ()
    strata: tuple[Factor, ...] = ()
    offsets: tuple[Factor, ...] = ()
    clusters: tuple[Factor, ...] = ()

    def __str__(self) -> str:
        parts = [":".join(map(str, term)) for term in self.terms]
        parts += [f"strata({factor})" for factor in self.strata]
        parts += [f"offset({factor})" for factor in self.offsets]
        return " + ".join(parts) or "1"

    def __add__(self, other: Terms) -> Terms:
        return Terms(
            _distinct(self.terms + other.terms),
            tuple(dict.fromkeys(self.strata + other.strata)),
            tuple(dict.fromkeys(self.offsets + other.offsets)),
        )

    def factors(self) -> list[Factor]:
        in_terms = [factor for term in self.terms for factor in term]
        return list(dict.fromkeys([*in_terms, *self.strata, *self.offsets]))

    @property
    def breaks(self) -> list[float]:
        return sorted({time for factor in self.factors() for time in factor.breaks})

    def variables(self, columns: Collection[str]) -> list[str]:
        names = (name for factor in self.factors() for name in factor.values())
        return [name for name in dict.fromkeys(names) if name in columns]

    def declared_factors(self) -> set[str]:
        """The columns that the formula says are categorical, as with C(x) or strata(x)."""
        names = {factor.text for factor in self.strata if factor.method == "lookup"}
        for factor in self.factors():
            if factor.method == "python":
                code = parse_expression(factor.text)
                for call in code.calls():
                    first = call.args[0] if call.args else None
                    if ast.unparse(call.func) in FACTOR_FUNCTIONS and isinstance(first, ast.Name):
                        names.add(code.name(first))
        return names

    def may_be_dates(self) -> set[str]:
        """The names that appear only inside code, which can turn dates into numbers."""
        names = {name for factor in self.factors() for name in factor.values()}
        alone = {factor.text for factor in self.factors() if factor.method == "lookup"}
        return names - alone - self.declared_factors()

    def may_be_codes(self) -> set[str]:
        """The names that are only matched with values, so that text such as "4" will do."""
        names = {name for factor in self.factors() for name in factor.values()}
        for factor in self.factors():
            is_code = factor.method == "python"
            matched = parse_expression(factor.text).matched_names() if is_code else set()
            names -= set(factor.values()) - matched
        return names

    def without(self, names: Collection[str]) -> Terms:
        def free(factor: Factor) -> bool:
            return not any(name in names for name in factor.values())

        return Terms(
            tuple(term for term in self.terms if all(map(free, term))),
            tuple(filter(free, self.strata)),
            tuple(filter(free, self.offsets)),
        )

    def substitute(self, replacements: Mapping[str, str]) -> Terms:
        def swap(factors: Iterable[Factor]) -> tuple[Factor, ...]:
            return tuple(dict.fromkeys(factor.substitute(replacements) for factor in factors))

        return Terms(_distinct(map(swap, self.terms)), swap(self.strata), swap(self.offsets))

    def with_levels(self, name: str, columns: Sequence[str]) -> Terms:
        """With a column for each level of a category, in place of any factor that uses it."""
        in_strata = [(factor,) for factor in self.strata if name in factor.values()]
        terms = []
        for term in [*self.terms, *in_strata]:
            rest = tuple(factor for factor in term if name not in factor.values())
            terms += [term] if rest == term else [(Factor(c, "lookup"), *rest) for c in columns]
        return replace(self.without([name]), terms=_distinct(terms))


def parse_terms(
    text: str, others: Collection[str] | None = None, nest_as_in_r: bool = False
) -> Terms:
    """Parse with formulaic. `others` are the columns that a dot stands for, if it is allowed.

    formulaic reads a %in% b as b + a:b. With `nest_as_in_r` it is a:b alone.
    """
    if others is None and re.search(r"(?:^|[\s+*:(])\.(?:$|[\s+*:)^-])", text):
        raise FormulaError(
            f"A dot stands for the other columns only in the target and in aux(X ~ .), not in "
            f"{text!r}. After a bar, list the terms."
        )
    try:
        parsed = expand_terms(text, others, nest_as_in_r)
    except FormulaError:
        raise
    except (FormulaicError, SyntaxError, ValueError, IndexError, TypeError) as error:
        reason = (
            syntax_hint(text) if isinstance(error, SyntaxError) else str(error).partition("\n")[0]
        )
        raise FormulaError(f"Cannot read the terms {text!r}: {reason}") from None

    terms: list[Term] = []
    specials: dict[str, list[Factor]] = {"strata": [], "offset": [], "cluster": []}
    for parsed_term in parsed:
        term = tuple(Factor(*factor) for factor in parsed_term)
        calls = [as_call(f.text) if f.method == "python" else None for f in term]
        names = [call.name for call in calls if call]
        if misplaced := {"death", "competing", "latent"} & set(names):
            raise FormulaError(
                f"{min(misplaced)}() goes after a bar: ~ X + age | {min(misplaced)}(X)."
            )
        if {"aux", "working"} & set(names):
            raise FormulaError("aux() and working() go after a bar: Surv_ic(L, R) ~ X | aux(A).")
        if len(term) > 1 and {"offset", "cluster"} & set(names):
            shown = ":".join(map(str, term))
            raise FormulaError(f"offset() and cluster() cannot interact, as in '{shown}'.")
        call = calls[0]
        if len(term) == 1 and call and call.name in specials:
            several = len(call.positional) > 1 and call.name != "strata"
            if call.keywords or several or not call.positional:
                raise FormulaError(f"Write {call.name}(column), not {term[0]}.")
            specials[call.name] += map(as_factor, call.positional)
        elif any(factor.method != "literal" for factor in term):
            terms.append(term)
            # As in R, x:strata(g) stratifies by g.
            for inner in (call for call in calls if call and call.name == "strata"):
                specials["strata"] += map(as_factor, inner.positional)
    # Follow-up is cut at each of these before any matrix is built.
    n_periods = len(Terms(tuple(terms), offsets=tuple(specials["offset"])).breaks) + 1
    if n_periods > MAX_LEVELS:
        raise FormulaError(
            f"period() makes {n_periods:,} periods; the limit is {MAX_LEVELS}. Use fewer cuts."
        )
    for factor in (factor for term in terms for factor in term if factor.is_period):
        if factor.breaks != sorted(set(factor.breaks) - {0}):
            raise FormulaError(
                f"In '{factor}', write rising, positive times, as in x:period(1, 3)."
            )
    # The baseline can jump between periods, so it holds their main effect.
    for term in [alone for alone in terms if len(alone) == 1 and alone[0].is_period]:
        terms.remove(term)
        if not any(term[0] in other for other in terms):
            raise FormulaError(f"The baseline already changes with time. Write x:{term[0]}.")
    if len(terms) > MAX_PARAMETERS:
        raise FormulaError(
            f"The formula expands to {len(terms):,} terms; the limit is {MAX_PARAMETERS:,} "
            "columns. Use fewer terms or interactions."
        )
    # Knots and cut points are learnt from the whole cohort before any column is counted.
    for term in terms:
        if (width := math.prod(map(_stated_width, term))) > MAX_PARAMETERS:
            raise FormulaError(
                f"'{term_text(term)}' asks for at least {width:,} columns; the limit is "
                f"{MAX_PARAMETERS:,} columns. Ask for fewer."
            )
    return Terms(_distinct(terms), *(tuple(dict.fromkeys(found)) for found in specials.values()))


def _stated_width(factor: Factor) -> int:
    """The columns of rcs(x, 5) or quantiles(x, 5). Too many in one call has its own refusal."""
    stated = re.fullmatch(r"(?:rcs|quantiles)\(.*, (?:[kn]=)?(\d+)\)", factor.text)
    return int(stated[1]) - 1 if stated and 1 < int(stated[1]) <= MAX_LEVELS else 1


def as_parsed(text: str, columns: Collection[str] = ()) -> str:
    """One term's text as a fit names it. Any other text stays as it is."""
    try:
        (term,) = parse_terms(from_r(text, columns)).terms
    except ValueError:
        return text
    return ":".join(factor.text for factor in term)


def _distinct(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Without repeats, and with main effects before interactions, as formulaic orders them."""
    first_seen: dict[frozenset[Factor], Term] = {}
    for term in terms:
        first_seen.setdefault(frozenset(term), term)
    return tuple(sorted(first_seen.values(), key=lambda t: sum(f.method != "literal" for f in t)))
