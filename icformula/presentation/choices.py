"""A fit's specification in words: each automatic decision, and how to overrule it."""

from __future__ import annotations

import html
import json
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any

import pandas as pd

from icformula.design.case_cohort import CaseCohort
from icformula.design.designs import Design, load_design
from icformula.design.nested import NestedCaseControl
from icformula.errors import quote
from icformula.estimation.review import WHY_LEFT_OUT
from icformula.estimation.treatments import Treatment
from icformula.notes import Choice
from icformula.presentation.assays import assay_choices
from icformula.storage.description import ASSUMED_SUBCOHORT, assumes_subcohort
from icformula.storage.stored_fit import StoredFit

_COLUMNS = ["code", "choice", "switch"]
_BASELINE_SOURCES = {
    "stated": "as stated",
    "target": "chosen by AIC in the target model",
    "working model": "chosen by AIC in the working model, on the whole cohort",
    "cheap terms": "chosen by AIC in a model of the cheap terms",
    "none": "since matched sets, and over 100 strata, have none",
    "each transition": "chosen by AIC for each outcome",
}


class ChoiceTable(pd.DataFrame):
    """A DataFrame that prints its sentences whole. Whatever is derived from it is a plain one."""

    @property
    def _constructor(self) -> Any:
        return pd.DataFrame

    def __repr__(self) -> str:
        if list(self.columns) != _COLUMNS:
            return repr(pd.DataFrame(self))
        indent = " " * (max(map(len, self["code"]), default=0) + 2)
        return "\n".join(
            textwrap.fill(
                text,
                100,
                initial_indent=label.ljust(len(indent)),
                subsequent_indent=indent,
                break_on_hyphens=False,
            )
            for code, choice, switch in self.itertuples(index=False)
            for label, text in [(code, choice), ("", f"Switch: {switch}")]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def as_table(rows: list[Choice]) -> pd.DataFrame:
    return ChoiceTable([[row.code, row.choice, row.switch] for row in rows], columns=_COLUMNS)


def choices(stored: StoredFit) -> list[Choice]:
    return [
        *_sample(stored),
        *_rows(stored),
        *_times(stored),
        *stored.specification.reading.history,
        *assay_choices(stored),
        *_model(stored),
        *_auxiliaries(stored),
        *_working_models(stored),
        *_intervals(stored),
    ]


def _sample(stored: StoredFit) -> Iterator[Choice]:
    design, reading = load_design(stored.tree.attrs["design"]), stored.specification.reading
    if design is None:
        text = "There is no design, so everyone was taken as measured, and nothing as expensive."
        yield Choice("sample", text, "design=CaseCohort(...)")
        return
    counts, expensive = stored.tree["sampling"].dataset, quote(reading.expensive)
    size = f"{int(counts['sampled'].sum()):,} of {int(counts['cohort'].sum()):,}"
    who = _who_was_sampled(design, expensive)
    yield Choice("sample", f"The sample is {who}: {size} subjects.", 'sampled="column"')
    if assumes_subcohort(design):
        yield Choice("subcohort", f"It is assumed that {ASSUMED_SUBCOHORT}.", 'subcohort="column"')
    text = f"{expensive} is expensive, as stated." if expensive else "Nothing is expensive."
    if any(name not in (design.expensive or ()) for name in reading.expensive):
        text = (
            f"{expensive} was taken as expensive, for being missing outside the sample, or named "
            "in the design, in aux(X=...) or in latent()."
        )
    yield Choice("expensive", text, 'expensive=["X"]')
    if isinstance(design, NestedCaseControl):
        source = "outcome=" if design.outcome else "the model's response"
        text = (
            f"The risk sets follow the times of {source}. There are {stored.header['Risk sets']}."
        )
        yield Choice("risk_sets", text, 'outcome="Surv(entry, exit, event)" in the design')
    elif estimates_fractions(design):
        text = "The sampling fractions are those seen, by case status and any sampling stratum."
        switch = "q_s=0.1, q_c=1" if isinstance(design, CaseCohort) else 'prob="column"'
        yield Choice("fractions", text, switch)
    if reading.no_update:
        switch = "pass the whole cohort, with the weights that it was sampled by"
        yield Choice("no_update", f"There is no update: {reading.no_update}.", switch, "no update")


def _who_was_sampled(design: Any, expensive: str) -> str:
    if design.sampled:
        return f"those who are marked in '{design.sampled}'"
    if isinstance(design, CaseCohort) and design.subcohort:
        cases = "every case" if design.q_c == 1 else f"the cases who have {expensive}"
        return f"the subcohort that '{design.subcohort}' marks, and {cases}"
    return f"those who have a value of {expensive}" if expensive else "those who have a weight"


def estimates_fractions(design: Design) -> bool:
    if isinstance(design, CaseCohort):
        return design.q_s is None or design.q_c is None or design.sampling == "fixed"
    return design.sampling_columns() in ([], [getattr(design, "sampled", None)])


def has_dependent_rows(stored: StoredFit) -> bool:
    return bool(stored.tree.attrs["id"] or stored.specification.reading.clusters)


def _rows(stored: StoredFit) -> Iterator[Choice]:
    attrs, reading = stored.tree.attrs, stored.specification.reading
    stated = f"as id={attrs['id']!r} says" if attrs["id"] else ""
    if reading.clusters == "subjects":
        why = stated or "as in split follow-up, or with a row for each outcome"
        change = "" if stated else "each cluster read as one subject"
        yield Choice(
            "subjects", f"The rows of a cluster are one subject, {why}.", 'id="column"', change
        )
    elif reading.clusters:
        subjects = f"Subjects are {stated}" if stated else "Each row is a subject"
        text = f"{subjects}, and cluster() says which subjects are dependent."
        yield Choice("subjects", text, 'id="column"')
        if reading.clusters == "sampled within":
            text = "Subjects were sampled one by one, since their clusters are partly measured."
            yield Choice("sampled_within_clusters", text, "none; the data rule out the other way")
        elif attrs["design"] != "null":
            text = "Whole clusters were sampled, each as a case if anyone in it is one."
            yield Choice("sampled_clusters", text, 'TwoPhase(prob="column")')
    if reading.subset_in_sample:
        text = "The subset is known in the sample only, so the working model uses the whole cohort."
        yield Choice("subset", text, "a subset= of variables that everyone has")
    if count := attrs["dropped_subjects"]:
        text = f"{count:,} subjects with missing values were dropped"
        yield Choice("dropped", f"{text}.", 'missing="raise"', text)
    if count := attrs["weightless_rows"]:
        text = f"{count:,} rows with a weight of 0 were left out"
        yield Choice("zero_weights", f"{text}.", "a positive weight", text)


def _times(stored: StoredFit) -> Iterator[Choice]:
    times, header = stored.specification.reading.times, stored.header
    for code, line, rounding in [
        ("times", "Times", times.events),
        ("exits", "Exits", times.deaths),
    ]:
        if line in header:
            text = f"The {code} were read as {header[line]}."
            switch = "resolution=0 for exact times, or their unit, in the response"
            yield Choice(
                code, text, switch, f"tied {code} read as intervals" if rounding.gap else ""
            )
    if times.counts_from_one:
        text = "The status is 1 or 2, so 2 was read as an event and 1 as censored, as R does."
        yield Choice("status", text, "Surv(time, status == 1)", "status 2 read as the event")
    if times.causes:
        text = f"The causes are {quote(times.causes)}."
        text += f" Censoring is {quote(times.censoring)}." * bool(times.censoring)
        yield Choice("causes", text, 'censored=c("label") or competing=c("label") in the response')
    if times.enters_at_once and stored.family.r:
        text = "The first entry is so early that the risk before it was taken as 0."
        yield Choice("entry", text, "baseline=Bernstein(3)", "no risk before the first entry")
    if any(note.code == "deaths_after_visits" for note in stored.notes):
        text = "Those without a seen event were censored some time after the cohort's last visit."
        yield Choice(
            "deaths_after_visits", text, "until=time in the response", "late exits censored"
        )


def _model(stored: StoredFit) -> Iterator[Choice]:
    specification, basis = stored.specification, stored.basis
    if specification.likelihood == "sieve":
        text = "The coefficients maximise the sieve likelihood, together with the baseline."
        switch = 'likelihood="partial", if every event has a time'
        is_cox = not stored.family.r and not stored.transitions
        yield Choice("likelihood", text, switch if is_cox else "none; this model has no other")
    elif specification.likelihood == "conditional":
        text = (
            "The strata were read as matched sets, so the coefficients maximise the conditional "
            "likelihood. They give odds ratios, which estimate hazard ratios if the controls were "
            "drawn from risk sets."
        )
        yield Choice("likelihood", text, 'likelihood="partial"')
    else:
        text, change = "The coefficients maximise Cox's partial likelihood, ", ""
        if specification.likelihood == "partial":
            text += "as stated."
        else:
            text += "which is unbiased in small strata and with covariates that change."
            change = "partial likelihood"
        yield Choice("likelihood", text, 'likelihood="sieve"', change)
    named = [
        f"{t.basis.label}{f' for {t.name}' * bool(stored.transitions)}"
        for t in specification.transitions
        if not (t.name == "death" and stored.lacks_first_deaths)
    ]
    source = specification.baseline_source
    text = f"The baseline is {'; '.join(named)}, {_BASELINE_SOURCES[source]}."
    switch = "baseline=Bernstein(3) or baseline=Spline(df=6)"
    yield Choice(
        "baseline", text, switch if specification.has_baselines else "fewer, larger strata"
    )
    if not basis.jumps and stored.changes_with_time:
        text = "The hazard may vary before the first visit, since covariates change there."
        yield Choice("early_hazard", text, "baseline=Bernstein(3)")
    if specification.density is not None:
        text = f"The model in latent() is {stored.header['Latent']}."
        yield Choice("latent", text, "latent(X ~ Xstar + Z), with your own terms")


def _auxiliaries(stored: StoredFit) -> Iterator[Choice]:
    switch = "aux(X=column), with a prediction of your own"
    for rule in stored.specification.reading.auxiliaries:
        what = "The probabilities of the levels of '{}' were" if rule.levels else "'{}' was"
        text = (
            f"{what.format(rule.variable)} predicted from {'the normal scores of ' * rule.ranked}"
            f"{rule.terms} by ridge regression in the sample, with the penalty chosen by weighted "
            f"leave-one-out cross-validation ({rule.accuracy})."
        )
        text += " The prediction added too little, and was not used." * (not rule.is_used)
        yield Choice("predicted", text, switch)
        if rule.filled:
            text = (
                f"To predict '{rule.variable}', values of {quote(rule.filled)} that were missing "
                "or looked like codes or mistakes were replaced by the median or commonest value."
            )
            yield Choice("predictors_filled", text, "fill them in yourself, or write C(code)")


def _working_models(stored: StoredFit) -> Iterator[Choice]:
    specification, attrs = stored.specification, stored.tree.attrs
    places = [
        (
            f"working model {k}" if len(specification.working) > 1 else "the working model",
            m.treatments,
        )
        for k, m in enumerate(specification.working, start=1)
    ]
    places += [("latent()", specification.density.treatments)] if specification.density else []
    for place, treatments in places:
        for alike, group in groupby(treatments, key=lambda step: replace(step, column="")):
            yield _treatment(alike, quote(step.column for step in group), place)
    if len(specification.used_working) > 1:
        text = "A later working model is used only for what the earlier ones do not explain."
        yield Choice("working_order", text, "one working model with all the terms")
    if stored.is_from_earlier_format:
        text = (
            f"icformula {attrs['icformula_version']} made this fit, and did not save what it did "
            "to working columns or to intervals."
        )
        yield Choice("not_recorded", text, "fit the model again")


def _treatment(treatment: Treatment, name: str, place: str) -> Choice:
    switch = "fit(tame=False)"
    if treatment.action == "leave out":
        text = f"{name} was left out of {place}: {WHY_LEFT_OUT[treatment.reason]}."
        switch = (
            switch if treatment.reason == "few subjects" else "another term; it has no estimate"
        )
        return Choice("left_out", text, switch, f"{name} left out of {place}")
    if treatment.action == "normal scores":
        why = (
            "is skewed or has extreme values"
            if treatment.reason == "wild"
            else "rests on few subjects"
        )
        text = f"In {place}, {name} was replaced by the normal scores of its ranks, since it {why}."
        return Choice("normal_scores", text, switch, f"{name} as normal scores in {place}")
    beyond = "In {}, values of {} outside {:.4g} to {:.4g}".format(place, name, *treatment.limits)
    if treatment.action == "clip":
        return Choice(
            "clipped", f"{beyond} were held at those limits.", switch, f"{name} clipped in {place}"
        )
    text = f"{beyond} look like mistakes or codes, and were replaced by {treatment.value:.4g}."
    return Choice("replaced", text, switch, f"suspect values of {name} replaced in {place}")


def _intervals(stored: StoredFit) -> Iterator[Choice]:
    widened, se = json.loads(stored.tree.attrs["widened"]), stored.estimates["se"]
    reasons = {
        "skew": "the cases show a tail of the covariates in which few non-cases were sampled",
        "few subjects": "it rests on few subjects",
    }
    if stored.tree.attrs.get("model_based"):
        text = "The variance is the inverse of the information, which holds in sets of any size."
        yield Choice("variance", text, "cluster(set) in the formula, for a robust one")
    for reason, why in reasons.items():
        if names := quote(name for name in widened if widened[name] == reason):
            text = f"The interval of {names} was widened, since {why}."
            yield Choice("widened", text, "fit(small_sample=False)", f"interval of {names} widened")
    if names := quote(se["term"].values[se.isnull().any("estimator")]):
        text = f"The interval of {names} was withheld, since it rests on too few subjects."
        yield Choice("withheld", text, "fit(withhold=False)", f"interval of {names} withheld")
