"""The fits to several imputed tables, combined into one tree by Rubin's rules.

With m estimates q_k and their covariances U_k, the pooled estimate is the mean of the q_k. Its
covariance is T = W + (1 + 1/m) B, where W is the mean of the U_k, and B the covariance of the q_k.
The share of a variance that imputation adds is s = (1 + 1/m) B / T. Intervals use Student's t with
(m - 1) / s^2 degrees of freedom, and the fraction of missing information is s + 2 (1 - s) / (df +
3).
"""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from icformula.cohort.arguments import BY_ROW
from icformula.errors import ArgumentError, quote
from icformula.inference.wald import rubin_df
from icformula.notes import Note, reworded
from icformula.storage.notes_in_tree import dump_notes
from icformula.storage.stored_fit import StoredFit
from icformula.storage.transition_lookup import baseline_group, parameters_by_transition
from icformula.utils.arrays import Floats


class _Parameters(NamedTuple):
    values: Floats
    covariance: Floats
    unsupported: Floats


def pool_trees(fits: Sequence[StoredFit]) -> xr.DataTree:
    _refuse_unlike(fits)
    # Everything is expressed in the terms of the fit with the richest baseline.
    model, m = max(fits, key=lambda fit: fit.tree["baseline"].sizes["parameter"]), len(fits)
    estimators = [name for name in model.estimators if all(name in fit.estimators for fit in fits)]
    estimates, baseline = (
        model.tree[g].to_dataset().sel(estimator=estimators) for g in ("estimates", "baseline")
    )
    members = [[_parameters(fit, name, model) for fit in fits] for name in estimators]
    values = np.array([[member.values for member in by_fit] for by_fit in members])
    within = np.mean([[member.covariance for member in by_fit] for by_fit in members], axis=1)
    mean = values.mean(axis=1)  # estimators by parameters
    between = (1 + 1 / m) * np.einsum("eki,ekj->eij", *[values - mean[:, None]] * 2) / (m - 1)

    terms, total = slice(estimates.sizes["term"]), within + between
    added, variance = (
        np.diagonal(matrices, axis1=1, axis2=2)[:, terms] for matrices in (between, total)
    )
    df, share = rubin_df(added, variance, m), added / variance
    withheld = np.any([fit.estimates["se"].sel(estimator=estimators).isnull() for fit in fits], 0)
    se = np.where(withheld, np.nan, np.sqrt(variance))
    cov = np.where(withheld[:, :, None] | withheld[:, None], np.nan, total[:, terms, terms])
    unsupported = np.array(
        [np.hstack([member.unsupported for member in by_fit]) for by_fit in members]
    ) / np.sqrt(m)
    by_term, square = ("estimator", "term"), ("estimator", "parameter", "parameter_bis")
    groups = {
        "estimates": estimates.assign(
            estimate=(by_term, mean[:, terms]),
            se=(by_term, se),
            cov=((*by_term, "term_bis"), cov),
            df=(by_term, df),
            fmi=(by_term, share + 2 * (1 - share) / (df + 3)),
            cases=("term", np.min([fit.estimates["cases"] for fit in fits], axis=0)),
            non_cases=("term", np.min([fit.estimates["non_cases"] for fit in fits], axis=0)),
        ),
        "baseline": baseline.drop_vars("doubt").assign(
            joint_cov=(square, total),
            between_cov=(square, between),
            doubt=(("estimator", "parameter", "direction"), unsupported),
        ),
        "sampling": model.tree["sampling"].to_dataset(),
    }
    for k, positions in enumerate(parameters_by_transition(model.tree)):
        name = baseline_group(k)
        group = groups[name] if k == 0 else model.tree[name].to_dataset().sel(estimator=estimators)
        increments = np.maximum(mean.take(positions[positions >= terms.stop], axis=1), 0)
        groups[name] = group.assign(
            increments=(group["increments"].dims, increments.reshape(group["increments"].shape))
        )
        if k:
            groups[name].attrs = group.attrs | {
                "profile": _profile([fit.by_transition()[k] for fit in fits])
            }
    if "update" in estimators:
        efficiency = {"relative_efficiency": (se[0] / se[1]) ** 2, "mcse": 0 * se[1]}
        groups["update"] = xr.Dataset(
            {k: ("term", v) for k, v in efficiency.items()}, {"term": estimates["term"]}
        )
    attrs = model.tree.attrs | {
        "imputations": m,
        "draws": 0,
        "failed_draws": sum(int(fit.tree.attrs["failed_draws"]) for fit in fits),
        "loglik": np.nan,
        **dump_notes(_notes(fits, groups["estimates"]["fmi"].values[-1])),
        "profile": _profile(fits),
    }
    return xr.DataTree(xr.Dataset(attrs=attrs), {k: xr.DataTree(v) for k, v in groups.items()})


def _refuse_unlike(fits: Sequence[StoredFit]) -> None:
    if any("imputations" in fit.tree.attrs for fit in fits):
        raise ArgumentError("One of the fits is already pooled. Pool all the single fits at once.")
    features: dict[str, Callable[..., Any]] = {
        "coefficients": lambda fit: list(fit.columns),
        "formula": lambda fit: "".join(fit.tree.attrs["formula"].split()),
        "outcomes": lambda fit: fit.transitions,
        "levels": lambda fit: fit.encoding.levels,
        **{f"{n}=": lambda fit, n=n: fit.tree.attrs[n] or None for n in BY_ROW},
        "history": lambda fit: fit.tree.attrs["changing"] or None,
        "family": lambda fit: fit.family,
        "design": lambda fit: fit.tree.attrs["design"],
        "strata": lambda fit: fit.encoding.strata,
        "numbers of subjects and cases": lambda fit: (
            fit.tree["sampling"].dataset["cohort"].values.sum(0).tolist()
        ),
        "first and last times": lambda fit: fit.basis.knots[
            [-1] if fit.transitions or fit.tree.attrs["changing"] else [0, -1]
        ].tolist(),
    }
    for name, feature in features.items():
        if name.startswith(("numbers", "first")) and fits[0].tree.attrs["subset"]:
            continue  # a subgroup may be defined by an imputed variable
        for number, fit in enumerate(fits[1:], start=2):
            if feature(fit) != feature(fits[0]):
                raise ArgumentError(
                    f"Fits 1 and {number} differ in their {name}: {feature(fits[0])} and "
                    f"{feature(fit)}. Pool one model, fitted to tables that differ only in their "
                    "imputed covariates."
                )
    if all(fit.estimates["estimate"].equals(fits[0].estimates["estimate"]) for fit in fits[1:]):
        raise ArgumentError(
            "The fits are identical, so they show nothing of the imputation's uncertainty. Draw "
            "each table's values at random, with a different seed."
        )


def _parameters(fit: StoredFit, estimator: str, model: StoredFit) -> _Parameters:
    """A fit's parameters, covariance and unsupported directions, in the model's terms."""
    baseline = fit.tree["baseline"].dataset.sel(estimator=estimator)
    values = np.empty(model.tree["baseline"].sizes["parameter"])
    jacobian = np.zeros((len(values), baseline.sizes["parameter"]))
    parts = fit.by_transition(), model.by_transition(), parameters_by_transition(fit.tree)
    for one, wanted, source, place in zip(
        *parts, parameters_by_transition(model.tree), strict=True
    ):
        values[place], jacobian[np.ix_(place, source)] = _restated(one, estimator, wanted)
    return _Parameters(
        values,
        jacobian @ baseline["joint_cov"].values @ jacobian.T,
        jacobian @ baseline["doubt"].values,
    )


def _restated(fit: StoredFit, estimator: str, model: StoredFit) -> tuple[Floats, Floats]:
    """One transition's parameters in the model's terms, and their derivatives by its own."""
    baseline, wanted = (
        fit.tree["baseline"].dataset.sel(estimator=estimator),
        model.tree["baseline"].dataset,
    )
    coefficients, increments = (
        fit.estimates["estimate"].sel(estimator=estimator).values,
        baseline["increments"].values,
    )
    # Moving the centre by d multiplies each increment by exp(d'beta). Each period has a centre.
    move = np.tile(wanted["center"].values - baseline["center"].values, (fit.basis.size, 1))
    if fit.basis.size and (means := fit.encoding.period_means):
        at_breaks = fit.basis.cumulative(np.array(fit.encoding.terms.breaks))
        move += np.subtract(model.encoding.period_means, means)[np.sum(at_breaks < 1e-9, axis=0)]
    factor = np.exp(
        move @ coefficients + wanted.attrs["offset_center"] - baseline.attrs["offset_center"]
    )
    change = np.eye(fit.basis.size)
    if (
        not np.array_equal(fit.basis.knots, model.basis.knots)
        or fit.basis.degree != model.basis.degree
    ):
        grid = model.basis.grid()
        curves = fit.basis.continued(np.minimum(grid, fit.basis.knots[-1]))
        change = np.linalg.lstsq(model.basis.cumulative(grid), curves)[0]

    jacobian = block_diag(np.eye(len(coefficients)), *[change * factor] * len(increments))
    jacobian[len(coefficients) :, : len(coefficients)] = np.vstack(
        [change * (factor * row) @ move for row in increments]
    )
    return np.append(coefficients, (increments * factor) @ change.T), jacobian


def _profile(fits: Sequence[StoredFit]) -> str:
    """The first fit's, with the means of the counts and the rates."""
    profiles = [dict(fit.profile) for fit in fits]
    counted = ["cases_by_level", "cases_by_value", "rates"]
    described = {name: part for name, part in profiles[0].items() if name not in counted}
    return json.dumps(described | _mean([{n: p[n] for n in counted if n in p} for p in profiles]))


def _mean(parts: Sequence[Any]) -> Any:
    """Of numbers, or of what nested dicts all hold. Whole numbers stay whole."""
    if isinstance(parts[0], dict):
        shared = [key for key in parts[0] if all(key in part for part in parts)]
        return {key: _mean([part[key] for part in parts]) for key in shared}
    return round(np.mean(parts)) if isinstance(parts[0], int) else float(np.mean(parts))


def _notes(fits: Sequence[StoredFit], fmi: Floats) -> list[Note]:
    """Notes of one kind on the same terms are told once, in the words of one of the fits."""
    m = len(fits)
    alike: dict[tuple[Any, ...], dict[int, list[Note]]] = {}
    for number, fit in enumerate(fits):
        for note in fit.notes:
            by_fit = alike.setdefault((note.code, note.terms, note.serious), {})
            by_fit.setdefault(number, []).append(note)
    notes = [
        note if len(by_fit) == m else reworded(note, f"In {len(by_fit)} of {m} fits: {note}")
        for by_fit in alike.values()
        for note in max(by_fit.values(), key=len)
    ]
    states = [fit.encoding.state for fit in fits]
    factors = [factor.text for factor in fits[0].encoding.terms.factors()]
    differing = {key for key in states[0] if len({repr(state.get(key)) for state in states}) > 1}
    if learnt := [text for text in factors if any(key in text for key in differing)]:
        text = (
            f"{quote(learnt)} learnt a scale, cut points or knots from each imputed table, so its "
            "coefficients do not mean quite the same in each. Write them as numbers, as in "
            "rcs(x, c(20, 25, 30))."
        )
        notes.append(Note(text, "imputed_scale"))
    if (most := float(np.max(fmi, initial=0))) > m / 50:
        text = (
            f"Up to {most:.0%} of the information is missing, so {m} imputations leave much to "
            f"chance. Use {100 * most:.0f} or more."
        )
        notes.append(Note(text, "few_imputations"))
    return notes
