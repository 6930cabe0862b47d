"""A fit's specification as a paragraph for a paper."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator

from icformula.cohort.arguments import argument_column
from icformula.design.case_cohort import CaseCohort
from icformula.design.designs import load_design
from icformula.design.nested import NestedCaseControl
from icformula.engine.basis import Basis
from icformula.formula.assay_calls import laboratory_names
from icformula.presentation.choices import choices, estimates_fractions, has_dependent_rows
from icformula.storage.description import assumes_subcohort
from icformula.storage.stored_fit import StoredFit

# The choices whose own sentences suit a paper.
_TOLD_AS_THEY_ARE = (
    *("detection_limit", "batches", "common_limit"),
    *("dropped", "zero_weights", "deaths_after_visits", "entry", "early_hazard"),
    *("predicted", "predictors_filled"),
    *("normal_scores", "replaced", "clipped", "left_out", "widened", "withheld"),
)


def paragraph(stored: StoredFit) -> str:
    decided = [row.choice for row in choices(stored) if row.code in _TOLD_AS_THEY_ARE]
    software = f"We used icformula {stored.tree.attrs['icformula_version']}."
    parts = _design(stored), _model(stored), _estimators(stored), _variance(stored)
    return " ".join([*(sentence for part in parts for sentence in part), *decided, software])


def _design(stored: StoredFit) -> Iterator[str]:
    attrs, counts = stored.tree.attrs, stored.tree["sampling"].dataset
    design, reading = load_design(attrs["design"]), stored.specification.reading
    (size, cases), (sampled, sampled_cases) = (
        (int(counts[name].sum()), int(counts[name][:, 1].sum())) for name in ("cohort", "sampled")
    )
    if attrs["subset"]:
        named = f" ({attrs['subset']})" * (attrs["subset"] != argument_column("subset"))
        yield f"The analysis was restricted to a subgroup{named}."
    if stored.is_matched:
        number, _, members = stored.header["Sets"].partition(";")[0].partition(", ")
        yield f"We analysed {number} matched sets, {members}."
        return
    if design is None or size > sampled:
        yield f"The cohort had {size:,} subjects, of whom {cases:,} were seen to have the event."
    if attrs["id"] or reading.clusters == "subjects":
        named = attrs["id"] or stored.header["Target"].rpartition(" + cluster(")[2][:-1]
        named = "an identifier" if named == argument_column("id") else named
        yield (
            f"Rows with the same value of {named} counted as one subject, in the standard errors "
            "too."
        )
    if design is not None:
        kind = "a case-cohort" if isinstance(design, CaseCohort) else "a two-phase"
        strata = f", stratified by {_listed(design.strata)}" if design.strata else ""
        has_gaps = bool(getattr(design, "available", None))
        if has_gaps and (getattr(design, "prob", None) or getattr(design, "weights", None)):
            strata = ", drawn with known probabilities"  # the strata are for the gaps alone
        if isinstance(design, NestedCaseControl):
            kind, strata = "a nested case-control", ""
        whole = " of whole clusters" * (reading.clusters == "sampled whole")
        of_laboratory = laboratory_names(stored.encoding.terms.factors())
        measured = [name for name in reading.expensive if name not in of_laboratory]
        yield (
            f"We measured {_listed(measured) or 'the covariates'} in {kind} sample{whole}"
            f"{strata}, which had {sampled:,} subjects, including {sampled_cases:,} cases."
        )
        if assumes_subcohort(design):
            yield "We took the sampled non-cases to be a random sample of all non-cases."
        if has_gaps:
            within = _listed(["case status", *(design.strata or ())])
            yield f"Within {within}, we took specimens and assays to be lacking at random."
        if isinstance(design, NestedCaseControl):
            yield from _controls(design)


def _controls(design: NestedCaseControl) -> Iterator[str]:
    number = "" if isinstance(design.controls, str) else f" ({design.controls:g} per case)"
    outcomes = f" of {_listed(design.outcome)}" if design.outcome else ""
    within = [f"{name} within {width:g}" for name, width in (design.caliper or {}).items()]
    matched = _listed([*design.strata, *within])
    yield (
        f"Controls{number} were drawn from the risk set of each case{outcomes}"
        f"{f', matched on {matched}' * bool(matched)}."
    )
    if not design.all_cases:
        yield "We took the measured cases to be a random sample of all cases."


def _model(stored: StoredFit) -> Iterator[str]:
    attrs, specification, terms = stored.tree.attrs, stored.specification, stored.encoding.terms
    names = _listed(dict.fromkeys(stored.by_transition()[0].columns.values()))
    model = {0.0: "a proportional hazards model", 1.0: "a proportional odds model"}.get(
        stored.family.r,
        f"a logarithmic transformation model (r = {stored.family.r:g})",
    )
    if attrs["illness_death"]:
        model = "an illness-death model with proportional hazards"
        model += " and no death without the event" * stored.lacks_first_deaths
    elif stored.transitions:
        model = f"cause-specific proportional hazards models of {_listed(stored.transitions)}"
    if specification.likelihood == "conditional":
        model = "a conditional logistic regression"
    parts = [f"terms for {names}" if names else "no covariates"]
    parts += [f"a baseline for each level of {_listed(map(str, terms.strata))}"] * bool(
        terms.strata
    )
    parts += [f"the offset {_listed(map(str, terms.offsets))}"] * bool(terms.offsets)
    if "Strata" in stored.header:
        parts += [f"{stored.header['Strata'].partition(', ')[0]} strata"]
    yield f"We fitted {model}, with {', and '.join(parts)}."
    if specification.likelihood == "conditional":
        return
    yield f"Of the observed times, {_listed(_counted(stored.header['Times']))}."
    if specification.reading.times.has_entry:
        yield "Subjects were at risk from their own times of entry."
    if stored.changes_with_time and attrs["changing"]:
        yield f"We let {_listed(json.loads(attrs['changing']))} change with time."
    if specification.has_baselines:
        how = "" if specification.baseline_source == "stated" else ", chosen by AIC"
        baselines = _listed(dict.fromkeys(_in_words(basis) for basis in specification.bases))
        yield f"The cumulative baseline hazard was {baselines}{how}."
    if specification.likelihood != "sieve":
        yield "The coefficients maximised Cox's partial likelihood, with Efron's rule for ties."


def _counted(times: str) -> list[str]:
    """From "5 exact" to "5 were exact"."""
    return [kind.replace(" ", " were ", 1) for kind in times.split(", ")]


def _in_words(basis: Basis) -> str:
    if basis.degree == 1 and len(basis.knots) > 2:
        return f"piecewise linear with {len(basis.knots)} knots"
    if len(basis.knots) > 2:
        return f"a monotone spline of degree {basis.degree} with {len(basis.knots) - 2} inner knots"
    return f"a monotone Bernstein polynomial of degree {basis.degree}"


def _estimators(stored: StoredFit) -> Iterator[str]:
    attrs, design = stored.tree.attrs, load_design(stored.tree.attrs["design"])
    if isinstance(design, NestedCaseControl):
        yield (
            "Subjects were weighted by the inverse of their chance of ever being sampled, as given "
            "by Samuelsen (Biometrika, 1997). The variances allowed for the risk-set sampling."
        )
    elif design is not None:
        source = "estimated" if estimates_fractions(design) else "known"
        yield f"Subjects were weighted by the inverse of their {source} chance of being sampled."
    if attrs["weights"]:
        yield "The cohort's own weights were applied in every fit."
    if "update" in stored.estimators:
        models = [f"~ {model.terms}" for model in stored.specification.used_working]
        models = [re.sub(r", like='[^']*'", "", text) for text in models]  # no reader needs it
        working = f"{'working models' if models[1:] else 'a working model'}"
        working += f" ({'; '.join(models)})" * bool(models)
        yield (
            "We then applied the update estimator of Zhou and Wong (arXiv:2310.15070), which "
            f"corrects the weighted estimate by the difference between the fits of {working} to "
            "the sample and to the whole cohort."
        )
    if "likelihood" in stored.estimators:
        yield (
            "We also maximised the likelihood of the whole cohort, with a model for the "
            "distribution of the unmeasured values given the other covariates."
        )


def _variance(stored: StoredFit) -> Iterator[str]:
    attrs = stored.tree.attrs
    source = "the sandwich estimator"
    if attrs["variance"] == "bootstrap":
        source = "a weighted bootstrap" + f" with {attrs['draws']:,} draws" * bool(attrs["draws"])
    clusters = ", allowing for clusters" * (
        stored.specification.reading.clusters not in (None, "subjects")
    )
    correction = ", with small-sample corrections" * bool(attrs["small_sample"])
    if attrs.get("model_based"):
        source, correction = "the observed information", ""
        clusters = ", allowing for dependence between sets" * has_dependent_rows(stored)
    yield f"Standard errors came from {source}{clusters}{correction}."
    if "imputations" in attrs:
        yield f"We pooled the fits to {attrs['imputations']} imputed tables by Rubin's rules."


def _listed(names: Iterable[str]) -> str:
    *first, last = [*names] or [""]
    return f"{', '.join(first)} and {last}" if first else last
