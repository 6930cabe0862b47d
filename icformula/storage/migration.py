"""Bringing a fit that an earlier release saved up to today's layout. No result changes."""

from __future__ import annotations

import json

import numpy as np
import xarray as xr


def migrate(tree: xr.DataTree) -> xr.DataTree:
    if tree.attrs["format_version"] == 1:
        _from_version_1(tree)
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
