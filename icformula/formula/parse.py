"""The whole formula: response ~ target | aux(...) | working(...) | death(...)."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from icformula import combinations
from icformula.errors import DataError, FormulaError, suggest
from icformula.formula.assay_calls import BATCH_ADJUSTED, DETECTED, assay_calls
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
class Predicted:
    """One variable on the left of aux(X ~ A + B), and the terms on the right."""

    variable: str
    terms: Terms
    from_dot: tuple[str, ...] = ()  # the columns that are there only because a dot stands for them


@dataclass(frozen=True)
class WorkingPart:
    """What follows one bar. The default is the target's cheap terms and nothing else."""

    terms: Terms = field(default_factory=Terms)
    stand_ins: dict[str, str] = field(default_factory=dict)
    extends_target: bool = True
    # Once it is learnt, a prediction joins `stand_ins`; or `by_level`, if it is of a category.
    predicted: tuple[Predicted, ...] = ()
    by_level: dict[str, list[str]] = field(default_factory=dict)

    def resolve(self, target: Terms, expensive: Collection[str]) -> Terms:
        if not self.extends_target:
            return self.terms
        return self.with_stand_ins(target).without(expensive) + self.terms

    def with_stand_ins(self, terms: Terms) -> Terms:
        terms = terms.substitute(self.stand_ins)
        for name, columns in self.by_level.items():
            terms = terms.with_levels(name, columns)
        return terms

    @property
    def replaced(self) -> list[str]:
        return [*self.stand_ins, *(predicted.variable for predicted in self.predicted)]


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
            combinations.BATCHES: assay_calls(self.target.factors(), BATCH_ADJUSTED),
            combinations.DETECTED: assay_calls(self.target.factors(), DETECTED),
            combinations.LEARNT: self.predicted,
            combinations.CLUSTERS: self.cluster,
            combinations.SEVERAL_ROWS: "id" in self.by_row,
            combinations.FREQUENCY: "frequency" in self.by_row,
        }
        return {feature for feature, is_used in present.items() if is_used}

    def changing(self, in_history: Collection[str]) -> list[str]:
        """The variables of the models that come from a history."""
        models = [self.target, *self.working_models(()), *(p.terms for p in self.predicted)]
        return list(dict.fromkeys(name for terms in models for name in terms.variables(in_history)))

    @property
    def cluster(self) -> Factor | None:
        return self.target.clusters[0] if self.target.clusters else None

    @property
    def predicted(self) -> list[Predicted]:
        return [predicted for part in self.working for predicted in part.predicted]

    @property
    def replaced(self) -> list[str]:
        """The variables that aux(X=Xstar), aux(X ~ A) and latent(X) declare expensive."""
        stood_for = [name for part in self.working for name in part.replaced]
        return list(dict.fromkeys([*stood_for, *(self.latent.variables if self.latent else ())]))

    def working_models(self, expensive: Collection[str]) -> list[Terms]:
        return [part.resolve(self.target, expensive) for part in self.working or [WorkingPart()]]

    def planned_models(self, expensive: Collection[str]) -> list[Terms]:
        """The same, with a place for each prediction that is yet to be learnt."""
        parts = []
        for part in self.working:
            places = {predicted.variable: "`(predicted)`" for predicted in part.predicted}
            parts.append(replace(part, stand_ins=part.stand_ins | places))
        return replace(self, working=tuple(parts)).working_models(expensive)

    def left_out_of(self, transition: int) -> set[str]:
        """The terms that a transition lacks, in the target and in the working models."""
        if not (transition and self.other_terms):
            return set()

        def with_stand_ins(terms: Terms) -> set[str]:
            versions = [terms, *(part.with_stand_ins(terms) for part in self.working)]
            return {term_text(term) for version in versions for term in version.terms}

        kept = self.other_terms[min(transition, len(self.other_terms)) - 1]
        return with_stand_ins(self.target) - with_stand_ins(kept)

    def factors(self) -> list[Factor]:
        factors = [*self.response.arguments.values(), *self.target.clusters]
        factors += self.by_row.values()
        factors += self.latent.terms.factors() if self.latent and self.latent.terms else []
        for terms in [self.target, *self.working_models(()), *(p.terms for p in self.predicted)]:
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
    working_texts = [text for text in working_texts if as_call(text) not in of_others + of_latent]
    latent = _parse_latent(of_latent)

    target = parse_terms(target_text, [])
    special = [*response.arguments.values(), *target.strata, *target.offsets, *target.clusters]
    taken = {*reserved, ROW_NAMES, *(name for factor in special for name in factor.values())}
    free = [name for name in columns if isinstance(name, str) and name not in taken]
    entry = response.arguments["entry"].values() if "entry" in response.arguments else []
    predictors = [*free, *(name for name in entry if name in columns)]
    working = tuple(_parse_working(text, predictors) for text in working_texts)
    others: list[str] = []
    if "." in target_text:
        for part in working:
            stand_ins = parse_terms(" + ".join(f"I({code})" for code in part.stand_ins.values()))
            named = sum((p.terms.without(p.from_dot) for p in part.predicted), part.terms)
            taken.update((named + stand_ins).variables(columns))
        others = [name for name in free if name not in taken]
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
            usage = f"aux({name}=...) replaces"
            if latent and name in latent.variables:
                usage = f"latent({name}) models"
            elif any(name == predicted.variable for predicted in formula.predicted):
                usage = f"aux({name} ~ ...) predicts"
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


def _parse_working(text: str, dot_columns: Sequence[str]) -> WorkingPart:
    call = as_call(text)
    if call is None or call.name not in ("aux", "working"):
        raise FormulaError(
            f"After a bar comes one aux(...) or working(...), or latent(...), death(...) or "
            f"competing(...), not {text!r}. For example: "
            f"{_EXAMPLE!r}."
        )
    regressions = [argument for argument in call.positional if len(split(argument, "~")) > 1]
    if call.name == "working" and (call.keywords or regressions):
        raise FormulaError(
            "working() lists its terms in full. To replace one, use aux(X=Xstar) or aux(X ~ A + B)."
        )
    parts = [parse_terms(argument) for argument in call.positional if argument not in regressions]
    if any(part.clusters for part in parts):
        raise FormulaError("cluster() belongs in the target model, and then holds for every model.")
    predicted = tuple(p for text in regressions for p in _parse_predicted(text, dot_columns))
    part = WorkingPart(sum(parts, Terms()), call.keywords, call.name == "aux", predicted)
    for name in (name for name in part.replaced if part.replaced.count(name) > 1):
        raise FormulaError(
            f"One aux() has two stand-ins for '{name}'. Keep one, or give each its own bar."
        )
    return part


def _parse_predicted(text: str, dot_columns: Sequence[str]) -> list[Predicted]:
    left, *right = split(text, "~")
    variables = [as_factor(name) for name in split(left, "+")]
    if len(right) != 1 or any(variable.method != "lookup" for variable in variables):
        raise FormulaError(
            f"Write aux(X ~ A + B) or aux(X + Y ~ A + B), not aux({text}). Name the columns "
            "themselves before the ~, even if the target transforms them."
        )
    terms = parse_terms(right[0], dot_columns)
    if not terms.terms or terms.strata or terms.offsets or terms.clusters or terms.breaks:
        raise FormulaError(
            f"After its ~, aux({text}) needs the terms that predict {left}, with no strata(), "
            "offset(), cluster() or period(). For a factor, write C(g)."
        )
    named = parse_terms(right[0], []) if "." in right[0] else terms
    from_dot = [n for n in terms.variables(set(dot_columns)) if n not in named.variables([n])]
    return [Predicted(variable.text, terms, tuple(from_dot)) for variable in variables]
