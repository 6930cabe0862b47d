"""detected() and batch_adjusted(). Like the terms of cohort_terms.py, they learn once.

detected() gives the values, with the limit in place of those below it, so any other code can take
its result. It also records which rows those are. execution.py tells the transforms around it, and
at the end makes the term's second column from that record.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import stateful_transform

from icformula import thresholds
from icformula.engine.batch_shifts import Wells
from icformula.errors import DataError, quote
from icformula.formula.assay_text import is_below
from icformula.formula.formulaic_compat import is_marked_as_factor, unwrap
from icformula.formula.learning import (
    COUNTS,
    IS_CASE,
    WEIGHTS,
    below_of,
    groups_of,
    numbers_of,
    weights_of,
)
from icformula.tables.weighted import weighted_quantile
from icformula.utils.arrays import Floats, Ints, Mask

DETECTION = "_detection_"
AS_MEASURED = "_as_measured_"  # in the context: every row keeps the laboratory's own limit
SLOPE, BELOW_LIMIT = "slope", "below"  # the names of the two columns


@dataclass
class Detection:
    """What detected() found while one piece of code was run."""

    learnt: Mapping[str, Any]  # by every transform
    below: Mask | None = None
    state: dict[str, Any] = field(default_factory=dict)  # of detected() itself

    def as_columns(self, text: str, result: Any, context: Mapping[str, Any]) -> Any:
        """The columns of the term `text`. Groups and conditions stay as they are.

        Those below the limit all get one value, their mean limit, so they say nothing of the slope.
        """
        if self.below is None or is_marked_as_factor(result):
            return result
        if isinstance(values := unwrap(result), dict):  # a spline
            columns = {k: unwrap(v) for k, v in values.items() if not str(k).startswith("__")}
        elif getattr(getattr(values, "dtype", None), "kind", "") not in ("f", "i"):
            return result
        else:
            columns = {SLOPE: values} if values.ndim == 1 else dict(enumerate(values.T, start=1))
        below, at_limit = self.below, self.state.setdefault("at_limit", {})
        # The rows of the fit decide, and not those that are learnt from: a subset may have none.
        decided = {} if WEIGHTS in context else self.state.setdefault("has_contrast", {})
        if not decided.setdefault(text, bool(below.any())):
            return columns
        if text not in at_limit:
            weights = weights_of(context, len(below))[below]
            at_limit[text] = [
                _mean(np.asarray(column)[below], weights) for column in columns.values()
            ]
        pairs = zip(columns.items(), at_limit[text], strict=True)
        columns = {name: np.where(below, common, column) for (name, column), common in pairs}
        return columns | {BELOW_LIMIT: 1.0 * below}


@stateful_transform
def detected(
    values: Any,
    limit: Any = None,
    *,
    blanks: str | None = None,
    own_limits: bool = False,
    like: str | None = None,
    _state: Any = None,
    _context: Any = None,
) -> pd.Series:
    """The values, with the limit in place of those at or under it.

    Text and blanks have been read already, by assay_columns.py. A row without a limit has the
    usual one. Unless `own_limits`, the lower limits may be raised, as `common_limit` explains.
    In a working model, the limit leaves as many below it as the variable `like` has.
    """
    numbers, detection = numbers_of(values), _context[DETECTION]
    if blanks not in (None, "below"):
        raise ValueError("write blanks='below' if a blank means below the limit, or leave it out")
    if detection.below is not None:
        raise ValueError("a term takes one detected(). Give each variable a term of its own")
    if limit is None and like is None:
        raise ValueError("give the limit, as a number or a column, as in detected(x, 20)")
    if np.ndim(limit) and len(limit) != len(numbers):
        raise ValueError("the limit is one number, or a column with each row's own")
    limits = np.broadcast_to(np.nan if limit is None else numbers_of(limit), numbers.shape)
    if not _state:
        if like is None:
            _state.update(_limits(numbers, limits, own_limits, _context))
            _state.update(of=str(getattr(values, "name", "")), own_limits=bool(own_limits))
        else:
            weights = weights_of(_context, len(numbers))
            _state.update(_matching_limit(numbers, weights, like, detection.learnt))
    if "limits" in _state:
        _refuse_higher_limit(limits[is_below(numbers, limits)], _state)
    limits = np.where(np.isnan(limits), _state["limit"], limits)
    if _state.get("common_limit") is not None and AS_MEASURED not in _context:
        limits = np.maximum(limits, _state["common_limit"])
    detection.below, detection.state = is_below(numbers, limits), _state
    return pd.Series(np.where(detection.below, limits, numbers))


def _refuse_higher_limit(limits: Floats, state: Mapping[str, Any]) -> None:
    """`limits` are those of the rows below their own. Only new data can have a higher one."""
    if (higher := ~is_below(limits, state["limits"][1])).any():
        raise DataError(
            f"In {higher.sum():,} of the new rows, '{state['of']}' is below a limit of up to "
            f"{limits.max():g}, but the fit's highest limit was {state['limits'][1]:g}. They may "
            "lie on either side of that, so their risk is unknown. Fit again with the higher "
            f"limit, as in detected({state['of']}, {limits.max():g})."
        )


def _limits(
    numbers: Floats, given: Floats, own_limits: bool, context: Mapping[str, Any]
) -> dict[str, Any]:
    """The usual limit is the mean of those that some value is below."""
    if not np.isfinite(given).all():
        raise ValueError("the limit must be a finite number in every assayed row")
    weights, as_given, common = weights_of(context, len(numbers)), is_below(numbers, given), None
    if as_given.any() and not own_limits and IS_CASE in context:
        common = common_limit(given, context[IS_CASE], context[COUNTS])
    limits = given if common is None else np.maximum(given, common)
    below = is_below(numbers, limits)
    if len(np.unique(numbers[~below])) < 2:
        raise ValueError(
            "it has under two distinct values above the limit, so there is no slope. Check that "
            "the limit is in the unit of the values; for a logarithm, write log(detected(x, 20))"
        )
    return {
        "limit": _mean(limits[below], weights[below]) if below.any() else float(limits.min()),
        "limits": [float(given.min()), float(given.max())],
        "common_limit": common,
        "share_as_measured": float(np.average(as_given, weights=weights)),
        "share": float(np.average(below, weights=weights)),
    }


def common_limit(limits: Floats, is_case: Mask, counts: Floats) -> float | None:
    """The limit to which the lower ones must be raised, if any must.

    If cases have lower limits than non-cases, a low value is measured mostly in cases, and so it
    looks dangerous. The limits that remain must not differ between the two beyond chance.
    """
    distinct, position = np.unique(limits, return_inverse=True)
    n_all, case_share = counts.sum(), np.average(is_case, weights=counts)
    # For each limit but the highest: the wells with no higher one, and their excess of cases.
    wells = np.cumsum(np.bincount(position, counts))[:-1]
    excess = np.cumsum(np.bincount(position, counts * (is_case - case_share)))[:-1]
    # Half a case is the continuity correction.
    sd = np.sqrt(case_share * (1 - case_share) * wells * (1 - wells / n_all))
    z = (np.abs(excess) - 0.5) / np.maximum(sd, 1.0)
    surely, possibly = thresholds.UNEQUAL_LIMITS_Z
    if not np.any(z > surely):
        return None
    return float(distinct[np.flatnonzero(z > possibly)[-1] + 1])


def _matching_limit(
    numbers: Floats, weights: Floats, like: str, learnt: Mapping[str, Any]
) -> dict[str, Any]:
    share = next((state["share"] for state in learnt.values() if state.get("of") == like), 0.0)
    limit = float(weighted_quantile(numbers, weights, share))
    if not share or len(np.unique(numbers[numbers > limit])) < 2:
        return {"limit": float(np.finfo(np.float32).min), "share": 0.0}
    return {"limit": limit, "share": share}


def _mean(values: Floats, weights: Floats) -> float:
    """Exact, if the values are equal."""
    return float(values.min() + np.average(values - values.min(), weights=weights))


@stateful_transform
def batch_adjusted(
    values: Any, batch: Any = None, *more: Any, _state: Any = None, _context: Any = None
) -> pd.Series:
    """The values, less the shifts of their batches. A row without a batch is taken as adjusted.

    The shifts move any detection limit too, so the batches may then need a common one.
    """
    numbers, detection = numbers_of(values), _context[DETECTION]
    if more:
        raise ValueError("it takes one column of batches. Join yours into one, in the table")
    if np.shape(batch) != numbers.shape:
        raise ValueError("name the column of batches, as in batch_adjusted(x, plate)")
    if not _state:
        _state.update(_shifts(numbers, batch, _context))
    position = batch_positions(batch, _state["batches"])
    adjusted = numbers - np.append(_state["shifts"], 0.0)[position]
    below = below_of(_context, len(numbers))
    if "common_limit" not in _state:
        _state["common_limit"] = None
        if below.any() and detection.state.get("own_limits") is False:
            limits = pd.Series(adjusted).groupby(position).transform("min").to_numpy()
            _state["common_limit"] = common_limit(limits, _context[IS_CASE], _context[COUNTS])
    if (common := _state["common_limit"]) is not None:
        detection.below, adjusted = below | (adjusted <= common), np.maximum(adjusted, common)
        if "share" not in _state:
            share = np.average(detection.below, weights=weights_of(_context, len(numbers)))
            _state["share"] = detection.state["share"] = float(share)
    return pd.Series(adjusted)


def batch_positions(batch: Any, known: list[str]) -> Ints:
    """Where each row's batch is among the known ones, or -1 if it has none."""
    codes, labels = groups_of(batch)
    position = {label: k for k, label in enumerate(known)}
    if unseen := [label for label in labels if label not in position]:
        raise DataError(
            f"The batch {quote(unseen, 3)} was not in the fit, so its shift is unknown. Subtract "
            "it yourself, from samples that were assayed in both, and leave the batch missing. A "
            "value without a batch is taken as adjusted already."
        )
    return np.array([*(position[label] for label in labels), -1])[codes]


def _shifts(numbers: Floats, batch: Any, context: Mapping[str, Any]) -> dict[str, Any]:
    if IS_CASE not in context:
        raise ValueError("batch_adjusted() needs to know the cases, so it belongs in a term")
    (codes, labels), below = groups_of(batch), below_of(context, len(numbers))
    used = np.isfinite(numbers) & (codes >= 0)  # the others are refused if they reach a fit
    numbers, below, is_case = numbers[used], below[used], context[IS_CASE][used]
    if len(np.unique(numbers)) < 2:
        raise ValueError("its values do not vary")
    if below.any() and numbers[below].mean() > numbers[~below].mean():
        raise ValueError("the code around detected() must keep the order of the values")
    wells = Wells(numbers, below, codes[used], is_case, context[COUNTS][used], len(labels))
    if (only_cases := (wells.total(~is_case) == 0) & (wells.total() > 0)).any():
        raise DataError(
            f"The batch {quote(np.array(labels)[only_cases], 3)} holds only cases, "
            f"{wells.total()[only_cases].sum():,.0f} in all, so it cannot be corrected: its shift "
            "cannot be told from the effect on the risk. Assay some non-cases in it. If it was run "
            "together with another batch, give the two one name."
        )
    return {"batches": labels, "wells": wells.total(), **wells.fit()._asdict()}


ASSAY_TERMS = {"detected": detected, "batch_adjusted": batch_adjusted}
