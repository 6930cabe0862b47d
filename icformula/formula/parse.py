"""The whole formula: response ~ target | aux(...) | working(...) | death(...)."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

from icformula import combinations
from icformula.errors import DataError, FormulaError, suggest
from icformula.formula.response import Response, parse_response
from icformula.formula.syntax import Call, as_call, from_r, split
from icformula.formula.terms import Factor, Terms, as_factor, parse_terms, term_text
from icformula.notes import Note
from icformula.tables.columns import ROW_NAMES

_EXAMPLE = "Surv_ic(L, R) ~ X + Z | aux(Xstar)"
_OTHERS = {
    "death": "death(age + sex) or death(age + sex, after_event=age)",
    "competing": "competing(age + sex)",
}


@dataclass(frozen=True)
class WorkingPart:
    """What follows one bar. The default is the target's cheap terms and nothing else."""

    terms: Terms = field(default_factory=Terms)
    stand_ins: dict[str, str] = field(default_factory=dict)
    extends_target: bool = True

    def resolve(self, target: Terms, expensive: Collection[str]) -> Terms:
        if not self.extends_target:
            return self.terms
        return target.substitute(self.stand_ins).without(expensive) + self.terms


@dataclass(frozen=True)
class LatentPart:
    variables: tuple[str, ...]
    terms: Terms | None  # None is chosen from the cheap variables


@dataclass(frozen=True)
class Formula:
    text: str
    response: Response
    target: Terms
    working: tuple[WorkingPart, ...]  # empty if the formula has no bar
    notes: tuple[Note, ...] = ()  # where the text may not mean what its author expects
    by_row: dict[str, Factor] = field(default_factory=dict)  # subset=, frequency=, weights=, id=
    by_row_text: dict[str, str] = field(default_factory=dict)  # those, as the user wrote them
    # From death() or competing(): the terms of the other transitions. The last holds for any more.
    other_terms: tuple[Terms, ...] = ()
    latent: LatentPart | None = None

    @property
    def subset(self) -> Factor | None:
        return self.by_row.get("subset")

    @property
    def breaks(self) -> tuple[float, ...]:
        """The cut points of every period()."""
        models = [self.target, *self.working_models(())]
        return tuple(sorted({time for terms in models for time in terms.breaks}))

    @property
    def features(self) -> set[str]:
        """As combinations.py names them."""
        present = {
            combinations.CONDITIONAL: self.response.is_matched,
            combinations.DEATH: self.response.has_deaths,
            combinations.CAUSES: self.response.causes,
            combinations.PERIODS: self.breaks,
            combinations.OFFSET: self.target.offsets,
            combinations.CLUSTERS: self.cluster,
            combinations.SEVERAL_ROWS: "id" in self.by_row,
            combinations.FREQUENCY: "frequency" in self.by_row,
        }
        return {feature for feature, is_used in present.items() if is_used}

    def changing(self, in_history: Collection[str]) -> list[str]:
        """The variables of the models that come from a history."""
        models = [self.target, *self.working_models(())]
        return list(dict.fromkeys(name for terms in models for name in terms.variables(in_history)))

    @property
    def cluster(self) -> Factor | None:
        return self.target.clusters[0] if self.target.clusters else None

    @property
    def replaced(self) -> list[str]:
        """The variables that aux(X=Xstar) and latent(X) declare expensive."""
        stood_for = [name for part in self.working for name in part.stand_ins]
        return list(dict.fromkeys([*stood_for, *(self.latent.variables if self.latent else ())]))

    def working_models(self, expensive: Collection[str]) -> list[Terms]:
        return [part.resolve(self.target, expensive) for part in self.working or [WorkingPart()]]

    def left_out_of(self, transition: int) -> set[str]:
        """The terms that a transition lacks, in the target and in the working models."""
        if not (transition and self.other_terms):
            return set()

        def with_stand_ins(terms: Terms) -> set[str]:
            versions = [terms, *(terms.substitute(part.stand_ins) for part in self.working)]
            return {term_text(term) for version in versions for term in version.terms}

        kept = self.other_terms[min(transition, len(self.other_terms)) - 1]
        return with_stand_ins(self.target) - with_stand_ins(kept)

    def factors(self) -> list[Factor]:
        factors = [*self.response.arguments.values(), *self.target.clusters]
        factors += self.by_row.values()
        factors += self.latent.terms.factors() if self.latent and self.latent.terms else []
        for terms in [self.target, *self.working_models(())]:
            factors += terms.factors()
        return list(dict.fromkeys(factors))


def parse_formula(text: str, columns: Collection[str], reserved: Collection[str] = ()) -> Formula:
    """Parse without evaluating anything. A dot stands for no column in `reserved`."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text, such as {_EXAMPLE!r}, not {text!r}.")
    sides = split(from_r(text, columns), "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"{text!r} needs one ~ with something on each side, as in {_EXAMPLE!r}.")
    response = parse_response(sides[0], has_strata="strata(" in sides[1].replace(" ", ""))
    target_text, *working_texts = split(sides[1], "|")
    of_others = [call for text in working_texts if (call := as_call(text)) and call.name in _OTHERS]
    of_latent = [
        call for text in working_texts if (call := as_call(text)) and call.name == "latent"
    ]
    working = tuple(
        _parse_working(t) for t in working_texts if as_call(t) not in of_others + of_latent
    )
    latent = _parse_latent(of_latent)

    taken = {name for factor in response.arguments.values() for name in factor.values()}
    for part in working:
        stand_ins = parse_terms(" + ".join(f"I({code})" for code in part.stand_ins.values()))
        taken.update((part.terms + stand_ins).variables(columns))
    others: list[str] = []
    target = parse_terms(target_text, others)
    if "." in target_text:
        special = [*target.strata, *target.offsets, *target.clusters]
        taken.update(name for factor in special for name in factor.values())
        taken.update([*reserved, ROW_NAMES])
        others = [name for name in columns if isinstance(name, str) and name not in taken]
        target = parse_terms(target_text, others)
    if len(target.clusters) > 1:
        raise FormulaError("A formula takes one cluster(). Name the subjects within it with id=.")
    notes = _nesting_notes(target_text, others, target)
    other_terms = _parse_other_terms(of_others, response, target)
    formula = Formula(
        text, response, target, working, notes, other_terms=other_terms, latent=latent
    )
    variables = target.variables(columns)
    for name in formula.replaced:
        if name not in columns and any(name in factor.values() for factor in target.factors()):
            raise DataError(f"The data have no column '{name}'. {suggest(name, columns)}")
        if name not in variables:
            usage = (
                f"latent({name}) models"
                if latent and name in latent.variables
                else f"aux({name}=...) replaces"
            )
            raise FormulaError(
                f"{usage} a variable of the target model, but '{name}' is not "
                f"one. {suggest(name, variables)}"
            )
    return formula


def _nesting_notes(text: str, others: Collection[str], target: Terms) -> tuple[Note, ...]:
    if "%in%" not in text:
        return ()
    in_r = parse_terms(text, others, nest_as_in_r=True)
    if set(map(frozenset, in_r.terms)) == set(map(frozenset, target.terms)):
        return ()
    note = (
        f"Here a %in% b means b + a:b, but in R it means a:b alone. So the terms are '{target}', "
        f"where R would have '{in_r}'. Write out the terms that you want."
    )
    return (Note(note, "nesting"),)


def _parse_latent(calls: list[Call]) -> LatentPart | None:
    if not calls:
        return None
    sides = split(" + ".join(calls[0].positional), "~")
    variables = [as_factor(name) for name in split(sides[0], "+")]
    terms = parse_terms(sides[1]) if len(sides) == 2 and sides[1] else None
    if (
        len(calls) > 1
        or calls[0].keywords
        or len(sides) != 1 + (terms is not None)
        or any(variable.method != "lookup" for variable in variables)
        or (terms and (terms.strata or terms.offsets or terms.clusters))
    ):
        raise FormulaError(
            "Write one latent(X), latent(X + Y) or latent(X ~ Xstar + Z). Name the columns "
            "themselves, even if the target transforms them, and use only terms after the ~."
        )
    return LatentPart(tuple(dict.fromkeys(variable.text for variable in variables)), terms)


def _parse_other_terms(calls: list[Call], response: Response, target: Terms) -> tuple[Terms, ...]:
    if not calls:
        return ()
    call, name = calls[0], "competing" if response.causes else "death"
    if not response.has_transitions:
        raise FormulaError(
            f"{call.name}() gives the terms of the other outcomes, but the response has one. Add "
            "exit= and died= to it, or cause= and of=."
        )
    allowed = set() if response.causes else {"after_event"}
    if (
        len(calls) > 1
        or call.name != name
        or len(call.positional) != 1
        or call.keywords.keys() - allowed
    ):
        raise FormulaError(
            f"With this response, write one {_OTHERS[name]}, or {name}(1) for no terms."
        )
    return tuple(
        _among(terms, name, target) for terms in [*call.positional, *call.keywords.values()]
    )


def _among(text: str, name: str, target: Terms) -> Terms:
    """Some of the target's terms, as the target spells them."""
    terms, known = parse_terms(text), {frozenset(term): term for term in target.terms}
    if terms.offsets or terms.clusters or not set(terms.strata) <= set(target.strata):
        raise FormulaError(
            f"{name}() takes only terms. The target's strata() and cluster() hold for every "
            "outcome, and its offset() for the event alone."
        )
    for term in terms.terms:
        if frozenset(term) not in known:
            raise FormulaError(
                f"{name}() keeps some of the target's terms, but '{term_text(term)}' is not one. "
                f"{suggest(term_text(term), list(map(term_text, target.terms)))}"
            )
    kept = set(map(frozenset, terms.terms))
    for lacking in (
        absent for absent in known.keys() - kept if any(absent < term for term in kept)
    ):
        raise FormulaError(
            f"{name}() has an interaction of '{term_text(known[lacking])}'. Keep that term too."
        )
    return Terms(tuple(term for key, term in known.items() if key in kept))


def _parse_working(text: str) -> WorkingPart:
    call = as_call(text)
    if call is None or call.name not in ("aux", "working"):
        raise FormulaError(
            f"After a bar comes one aux(...) or working(...), or latent(...), death(...) or "
            f"competing(...), not {text!r}. For example: "
            f"{_EXAMPLE!r}."
        )
    if call.name == "working" and call.keywords:
        raise FormulaError("working() lists its terms in full. To replace one, use aux(X=Xstar).")
    parts = [parse_terms(argument) for argument in call.positional]
    if any(part.clusters for part in parts):
        raise FormulaError("cluster() belongs in the target model, and then holds for every model.")
    terms = sum(parts, Terms())
    return WorkingPart(terms, call.keywords, extends_target=call.name == "aux")
