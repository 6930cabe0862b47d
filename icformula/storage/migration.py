"""Bringing a fit that an earlier release saved up to today's layout. No result changes."""

from __future__ import annotations

import json
import re

import numpy as np
import xarray as xr

from icformula.cohort.reading import Reading
from icformula.estimation.specification import (
    BaselineSource,
    Specification,
    Transition,
    WorkingModel,
)
from icformula.formula.response import TimeReading, parse_response
from icformula.formula.rounding import Rounding
from icformula.notes import Note
from icformula.storage.notes_in_tree import dump_notes
from icformula.storage.stored_fit import StoredFit
from icformula.utils.records import to_json

# Versions 1 and 2 saved only the texts of their notes. A phrase of each gives its code.
_SERIOUS_NOTES = {
    "likelihood_unsure": "^In the full likelihood",
    "likelihood_disagrees": "The likelihood estimate differs",
    "likelihood_in_groups": r"variable of latent\(\) in groups",
    "likelihood_lacks_terms": r"latent\(\) leaves out|chances of being sampled differ",
    "wrong_weights": "weights are probably wrong",
    "unlikely_counts": "implies about",
    "one_sampled_subject": "One sampled subject stands",
    "weights_twice": "weights= is nearly proportional",
    "extreme_weights": "weights= is up to",
    "dropped_unevenly": "Dropping these subjects can bias",
    "subset_uses_outcome": "which is part of the response",
    "suspect_value": "The fit takes it as (a )?real",
    "far_offset": "multiplies the hazard by over",
    "unmeasured_code": "and never in a case",
    "small_sample": "standard errors rest on",
    "cut_between_visits": "examined near the cut point",
    "event_at_zero": "an event at time 0",
    "failed_draws": "did not converge and are left out",
    "few_cases": "for each coefficient. With under",
    "few_subjects": "The coefficient of .* rests on|depends on rows that another",
    "self_fitted": "decides its own fitted risk",
    "small_strata": "strata has its own baseline",
    "hardly_identified": "The data hardly identify",
    "poor_baseline": "fits badly",
    "unseen_start": "risk before the first entry",
    "found_at_death": "found at the time of death",
    "unequal_follow_up": "Every living subject",
    "no_update": "There is no update.*add up to",
}
_OTHER_NOTES = {
    "no_update": "There is no update",
    "no_likelihood": "There is no likelihood estimate",
    "no_design": "Without a design",
    "suspect_value": "far from its other values",
    "dropped": r"Dropped [\d,]+ of",
    "working_term_left_out": "out of the working model",
    "many_working_terms": "subjects sampled by chance",
    "few_draws": "draws, which add Monte",
    "few_visits": "distinct visit times",
    "nesting": "%in%",
    "sample_statistic": "of the unweighted sample",
    "tied_quantiles": "tied values allow only",
    "one_outcome": "fit of the event alone",
    "suspect_cause": "as a cause of its own",
    "deaths_after_visits": "The last visit is at",
    "strata_without_cases": "strata have no sampled case",
    "strata_without_risks": "Risks have no interval",
    "imputed_scale": "from each imputed table",
    "few_imputations": "imputations leave much",
}
_SUSPECT = re.compile(r"'(.*?)' is .* far from its other values, which run from (\S+) to (\S+)\. ")
_NOT_THE_COHORT = re.compile(r"There is no update.*?: (the (table holds|weights of) .*)\.")


def migrate(tree: xr.DataTree) -> xr.DataTree:
    if tree.attrs["format_version"] == 1:
        _from_version_1(tree)
    if tree.attrs["format_version"] == 2:
        _from_version_2(tree)
    return tree


def _from_version_1(tree: xr.DataTree) -> None:
    """Version 1 did not count the subjects behind a coefficient, and withheld no interval."""
    estimates, baseline = tree["estimates"].to_dataset(), tree["baseline"].to_dataset()
    unknown = ("term", np.full(estimates.sizes["term"], np.nan))
    tree["estimates"].dataset = estimates.assign(cases=unknown, non_cases=unknown)
    n_strata, n_subjects = baseline.sizes["stratum"], float(tree["sampling"]["weighted"].sum())
    tree["baseline"].dataset = baseline.assign(
        doubt=(
            ("estimator", "parameter", "direction"),
            np.zeros((*baseline["joint_cov"].shape[:2], 1)),
        ),
        at_risk=("stratum", np.full(n_strata, n_subjects / n_strata)),
    )
    gain = "draws" if tree.attrs["draws"] else "influence"
    auto = int("chosen automatically" in tree.attrs["description"])
    tree.attrs |= {"format_version": 2, "gain": gain, "auto_baseline": auto}
    tree.attrs |= {"partial_likelihood": 0, "cleaned": 0, "illness_death": 0}
    tree.attrs |= dict.fromkeys(["subset", "frequency", "weights", "changing", "transitions"], "")
    cohort, sampled = (tree["sampling"].dataset[name].values for name in ("cohort", "sampled"))
    counts = {"subjects": cohort.sum(), "sampled": sampled.sum(), "cases": sampled[:, 1].sum()}
    profile = {name: int(count) for name, count in counts.items()}
    tree.attrs["profile"] = json.dumps(profile | {"variables": {}, "cases_by_level": {}})


def _from_version_2(tree: xr.DataTree) -> None:
    """Version 2 saved no specification. What it does tell is gathered here.

    The attribute suspect_ranges marks that as incomplete, and postestimation/recovery.py finds the
    rest from the data.
    """
    texts = json.loads(tree.attrs["notes"])
    found = filter(None, map(_SUSPECT.match, texts))
    ranges = {match[1]: [float(match[2]), float(match[3])] for match in found}
    tree.attrs |= {"format_version": 3, "id": "", "suspect_ranges": json.dumps(ranges)}
    tree.attrs |= dict.fromkeys(["tame", "withhold"], int(tree.attrs["cleaned"]))
    tree.attrs |= {"widened": "{}", "weightless_rows": 0}
    tree.attrs.update(dump_notes(list(map(_as_note, texts))).items())
    tree.attrs["specification"] = to_json(_specification(StoredFit(tree, {}, trusted=False)))


def _as_note(text: str) -> Note:
    for serious, phrases in [(True, _SERIOUS_NOTES), (False, _OTHER_NOTES)]:
        for code, phrase in phrases.items():
            if re.search(phrase, text):
                return Note(text, code, serious=serious)
    return Note(text, "other")


def _specification(stored: StoredFit) -> Specification:
    attrs, working = stored.tree.attrs, _working_models(stored.tree)
    by_transition = zip(stored.transitions or ["event"], stored.by_transition(), strict=True)
    transitions = tuple(Transition(n, tuple(part.columns), part.basis) for n, part in by_transition)
    source: BaselineSource = "working model" if working else "cheap terms"
    source = (
        "each transition"
        if stored.transitions
        else "target"
        if "mle" in stored.estimators
        else source
    )
    return Specification(
        _reading(stored),
        stored.family,
        transitions,
        source if attrs["auto_baseline"] else "stated",
        "partial as needed" if attrs["partial_likelihood"] else "sieve",
        working,
        least_new_share=0.1,
        nodes=3 if stored.transitions else None,
    )


def _reading(stored: StoredFit) -> Reading:
    attrs, header = stored.tree.attrs, stored.header

    def rounding(line: str) -> Rounding:
        return Rounding(
            "usual" if "recorded to" in line else "median" if "tied and" in line else None
        )

    causes = () if attrs["illness_death"] else tuple(stored.transitions)
    times = TimeReading(
        events=rounding(header.get("Times", "")),
        deaths=rounding(header.get("Exits", "")),
        has_entry="entry" in parse_response(header["Target"].partition(" ~ ")[0]).arguments,
        past_the_visits=0.25,
        causes=causes,
    )
    reasons = [match[1] for match in map(_NOT_THE_COHORT.match, stored.notes) if match]
    return Reading(
        times,
        tuple(header["Expensive"].split(", ")) if "Expensive" in header else (),
        reasons[0] if reasons else None,
        "subjects" if " + cluster(" in header["Target"] else None,
        "It is known in the sample only" in header.get("Subset", ""),
    )


def _working_models(tree: xr.DataTree) -> tuple[WorkingModel, ...]:
    if "update" not in tree.children or "imputations" in tree.attrs:
        return ()
    models, terms = (
        tree["update"].dataset[n].values.tolist() for n in ("working_model", "working_term")
    )
    prefixes = [f"{k}: " * (len(models) > 1) for k in range(1, len(models) + 1)]
    return tuple(
        WorkingModel(text, tuple(t.removeprefix(prefix) for t in terms if t.startswith(prefix)))
        for text, prefix in zip(models, prefixes, strict=True)
    )
