"""Finding one transition in the tree of a fit that has several."""

from __future__ import annotations

import json

import numpy as np
import xarray as xr

from icformula.formula.storage import load_columns
from icformula.utils.arrays import Ints

_JOINT = {"joint_cov", "between_cov", "doubt", "center"}  # for all transitions, in "baseline"


def baseline_group(transition: int) -> str:
    return f"baseline_{transition}" if transition else "baseline"


def transition_names(tree: xr.DataTree) -> list[str]:
    return json.loads(tree.attrs.get("transitions") or "[]")


def parameters_by_transition(tree: xr.DataTree) -> list[Ints]:
    """Where each has its coefficients and then its increments, among all the parameters."""
    groups = [tree[baseline_group(k)] for k in range(len(transition_names(tree)) or 1)]
    sizes = [len(load_columns((tree.attrs | group.attrs)["encoding"])) for group in groups]
    sizes += [group.dataset["increments"][0].size for group in groups]
    parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    return list(map(np.append, parts[: len(groups)], parts[len(groups) :]))


def tree_of_transition(tree: xr.DataTree, k: int) -> xr.DataTree:
    """Its estimates and baseline, laid out as those of a model with one outcome."""
    baseline, parameters = tree[baseline_group(k)].to_dataset(), parameters_by_transition(tree)[k]
    attrs = tree.attrs | {
        name: baseline.attrs[name] for name in baseline.attrs if name in tree.attrs
    }
    attrs |= {"transitions": "", "outcome": transition_names(tree)[k] if k else ""}
    names = list(load_columns(attrs["encoding"]))
    terms = parameters[: len(names)]

    estimates = tree["estimates"].to_dataset().isel(term=terms, term_bis=terms)
    joint = tree["baseline"].to_dataset().drop_vars(baseline.data_vars.keys() - _JOINT)
    joint = joint.isel(parameter=parameters, parameter_bis=parameters, term=terms)
    baseline = baseline.drop_vars([*_JOINT, "term"], errors="ignore")
    children = {
        "estimates": xr.DataTree(estimates.assign_coords(term=names, term_bis=names)),
        "baseline": xr.DataTree(baseline.assign(joint.assign_coords(term=names))),
    }
    return xr.DataTree(xr.Dataset(attrs=attrs), children)
