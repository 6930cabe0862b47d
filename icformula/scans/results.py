"""A scan's outcomes as a Dataset, and the notes that concern many markers."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from icformula.errors import DataError, quote
from icformula.inference.wald import wald_columns
from icformula.notes import Note, serious_notes
from icformula.scans.batches import SEVERAL_COLUMNS, Outcome
from icformula.scans.familywise import familywise
from icformula.scans.markers import MarkerModel
from icformula.storage.netcdf import LockedDataset
from icformula.utils.arrays import Floats


def tabulate(
    names: list[str],
    outcomes: list[Outcome],
    largest: Floats,
    model: MarkerModel,
    level: float | None,
) -> xr.Dataset:
    """`largest` holds each estimator's draws. With no `level`, the markers were only tested."""
    shared = model.shared
    done = [one for one in outcomes if one.p_values is not None or one.values is not None]
    terms = list(dict.fromkeys(term for outcome in done for term in outcome.terms))
    if not terms:
        verb = "tested" if level is None else "fitted"
        raise DataError(f"No marker could be {verb}. For '{names[0]}': {outcomes[0].note}")
    values = np.full((2, len(names), len(shared.estimators), len(terms)), np.nan)
    for index, outcome in enumerate(outcomes):
        if outcome.values is not None:
            values[:, index][..., [terms.index(term) for term in outcome.terms]] = outcome.values
    columns = {"p_value": values[0]}
    if level is not None:
        columns = wald_columns(values[0], values[1], level, shared.fitter.family.r)
    wald = columns["p_value"].copy()
    for index, outcome in enumerate(outcomes):
        if outcome.p_values is not None:
            columns["p_value"][index, :, terms.index(outcome.terms[0])] = outcome.p_values
    # A marker that was tested for another term only, as a text marker is, still counts as a test.
    is_given = np.isfinite(columns["p_value"])
    counted = np.where(is_given.any(axis=2, keepdims=True) & ~is_given, 1, columns["p_value"])
    columns["fdr"] = np.apply_along_axis(_benjamini_hochberg, 0, counted)
    calibrated = np.array([outcome.p_values is not None for outcome in outcomes])
    columns["fwer"] = np.stack(
        [
            np.apply_along_axis(familywise, 0, counted[:, k], calibrated, draws)
            for k, draws in enumerate(largest)
        ],
        axis=1,
    )
    columns["fdr"][~is_given] = columns["fwer"][~is_given] = np.nan
    if level is not None:
        columns["wald_p_value"] = wald
    variables: dict[str, Any] = {
        k: (("marker", "estimator", "term"), v) for k, v in columns.items()
    }
    variables["n_tested"] = (("estimator", "term"), np.isfinite(counted).sum(axis=0))
    variables["calibrated"] = ("marker", calibrated)
    variables["n_missing"] = ("marker", [outcome.n_missing for outcome in outcomes])
    wanted = [outcome.p_values if level is None else outcome.values for outcome in outcomes]
    variables["failed"] = ("marker", [result is None for result in wanted])
    variables["note"] = ("marker", np.array([outcome.note for outcome in outcomes], dtype=object))
    codes = [" ".join(dict.fromkeys(note.code for note in outcome.notes)) for outcome in outcomes]
    variables["note_codes"] = ("marker", np.array(codes, dtype=object))
    in_doubt = (serious_notes([*model.notes, *outcome.notes], terms) for outcome in outcomes)
    variables["in_doubt"] = ("marker", list(map(bool, in_doubt)))
    return LockedDataset(
        variables, {"marker": names, "estimator": shared.estimators, "term": terms}
    )


def without_estimates(result: xr.Dataset) -> xr.Dataset:
    """For a scan that needed its fits only for their Wald tests."""
    by_term = {name for name, variable in result.items() if variable.ndim == 3}
    return result.drop_vars(by_term - {"p_value", "fdr", "fwer"})


def _benjamini_hochberg(p_values: Floats) -> Floats:
    """A missing p-value stays missing, and does not count as a test."""
    from scipy.stats import false_discovery_control

    adjusted, present = np.full_like(p_values, np.nan), np.isfinite(p_values)
    if present.any():
        adjusted[present] = false_discovery_control(p_values[present])
    return adjusted


def marker_notes(result: xr.Dataset, model: MarkerModel, n_subjects: int) -> list[Note]:
    names, failed, calibrated = (result[key].values for key in ("marker", "failed", "calibrated"))
    notes, is_fitted = [], "estimate" in result
    if failed.any():
        text = (
            f"{failed.sum():,} of {len(names):,} markers could not be "
            f"{'fitted' if is_fitted else 'tested'} ({quote(names[failed], 3)}). "
            "The result's 'note' says why."
        )
        if n_tested := int(np.sum(failed & calibrated)):
            text += f" The score test still gives a p-value and an fdr for {n_tested:,}."
        notes.append(Note(text, "failed_markers"))
    n_missing = np.where(failed & ~calibrated, 0, result["n_missing"].values)
    if n_missing.any():
        treatment = (
            "Each set is compared among its members who have the marker."
            if model.shared.fitter.likelihood == "conditional"
            else "Those who have a marker stand for the others of their case status and sampling "
            "stratum."
        )
        text = (
            f"{np.count_nonzero(n_missing):,} of {len(names):,} markers are missing in some of the "
            f"{n_subjects:,} subjects of the fit, at most in {n_missing.max():,} "
            f"('{names[n_missing.argmax()]}'). {treatment} That is wrong for a blank that means "
            "below the detection limit: write detected(marker, limit, blanks='below')."
        )
        notes.append(Note(text, "markers_with_gaps"))
    if (noted := ~failed & (result["note"].values != "")).any():
        what, such = ("estimates", "an interval that is withheld")
        if not is_fitted:
            what, such = "tests", "a value that looks like a code"
        text = (
            f"The {what} of {noted.sum():,} of {len(names):,} markers come with a note, such as "
            f"{such} ({quote(names[noted], 3)}). See the result's 'note'."
        )
        notes.append(Note(text, "noted_markers"))
    tested = result["p_value"].notnull().any("estimator").values
    if (lacking := tested.any(axis=1) & ~tested[:, tested.sum(axis=0).argmax()]).any():
        text = (
            f"{lacking.sum():,} of {len(names):,} markers ({quote(names[lacking], 3)}) have no "
            "p-value for the usual term, as happens to text or to tied quantiles. They count in "
            "fdr and fwer. To see them in scan_table or plot_scan, pass term=."
        )
        notes.append(Note(text, "other_terms"))
    if (wald := ~failed & ~calibrated).any():
        reason = (
            f"{SEVERAL_COLUMNS}. {model.encoder.one_column_advice}"
            if model.test is not None
            else "the model without the marker has no finite fit. Fit that model to see why"
        )
        if not model.layout.has_baselines:
            reason = "matched sets, and over 100 strata, have none"
            if {"marker", "per_sd(marker)"} & set(result["term"].values):
                reason += ". If the markers are skewed, scan their logarithms"
        text = (
            f"{wald.sum():,} of {len(names):,} markers have no calibrated test "
            f"({quote(names[wald], 3)}), because {reason}. Their p_value, fdr and fwer come from "
            "the Wald test, which finds effects in noise if a marker is skewed, sparse or "
            "heavy-tailed. The result's 'calibrated' says which markers these are."
        )
        notes.append(Note(text, "uncalibrated_markers", serious=True))
    return notes
