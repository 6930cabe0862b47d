"""Completing the specification of a fit from format 1 or 2, which saved only part of it.

Each open decision has a few possible answers. The right ones reproduce the saved log-likelihoods
and working coefficients, so no threshold of today's is needed to find them.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from icformula import thresholds
from icformula.cohort.cohort import Cohort
from icformula.cohort.reading import Reading
from icformula.cohort.suspect_values import SuspectValues
from icformula.engine.solution import Solution
from icformula.errors import ConvergenceError, DataError
from icformula.estimation.fits import Fits, fit_working
from icformula.estimation.fitter import Fitter
from icformula.estimation.latent.fitting import LatentFit, choose_density
from icformula.estimation.specification import Specification, WorkingModel
from icformula.estimation.taming import replacing_suspects, taming_offset
from icformula.estimation.transitions import HIGHEST_ORDER, with_nodes
from icformula.estimation.treatments import Treatment, treated
from icformula.formula.encoding import ModelMatrix
from icformula.formula.rounding import Rounding
from icformula.storage.stored_fit import StoredFit
from icformula.utils.arrays import Floats

# The values that wrote format 2. They describe old files, and must never change.
_FAR_OFFSET, _WILD, _TIED_SHARE, _NEW_VARIANCE = 5.0, 6.0, 0.005, 20
_DENSITY_RULES = {
    **{"WILD": _WILD, "SKEWED": 0.5, "LONG_TAIL": 4.5, "JUDGING_GRID": 3, "DISCRETE_VALUES": 24},
    **{"HEAP": (0.05, 4), "FREQUENT_CODE": 10, "ALL_EXTRAS": 8, "ROWS_PER_PARAMETER": 10},
    **{"WORTH_ADDING": 6.0, "SELECTION_ROUNDS": 2, "CROSSED": 10, "LEAST_SPREAD": 0.04},
}

_ALSO = {"usual": Rounding("smallest"), "median": Rounding("median", _TIED_SHARE)}


def possible_readings(known: Reading, columns: Collection[str]) -> list[Reading]:
    """Those formats saved the expensive variables as one text, and took a cluster as a subject.

    Today's reading of the clusters comes first, since it describes the cohort better.
    """
    listed, times = f", {', '.join(known.expensive)}, ", known.times
    known = replace(known, expensive=tuple(name for name in columns if f", {name}, " in listed))
    events, deaths = (
        [rounding, *([_ALSO[rounding.gap]] if rounding.gap else [])]
        for rounding in (times.events, times.deaths)
    )
    at_once = [False, True] if times.has_entry else [False]
    guesses = [
        replace(times, events=of_events, deaths=of_deaths, enters_at_once=enters_at_once)
        for of_events, of_deaths, enters_at_once in product(events, deaths, at_once)
    ]
    return [
        replace(known, times=guess, clusters=clusters)
        for clusters in dict.fromkeys([None, known.clusters])
        for guess in guesses
    ]


def latent_fit(stored: StoredFit, fits: Fits) -> LatentFit:
    """The density was not saved. It is chosen by the rules of that time, and then confirmed."""
    fitter = fits.shared.fitter
    with thresholds.set_to(_DENSITY_RULES):
        suspects = list(_suspects(stored, fitter.cohort))
        _, latent = choose_density(fitter, fits.matrix, fits.target, suspects)
    saved = stored.estimates["estimate"].sel(estimator="likelihood").values
    if _distance(latent.solution, saved) > 1e-3:
        raise DataError(
            "These data do not give the saved estimates of the full likelihood. Pass the table "
            "that was fitted, or fit the model again."
        )
    return latent


def completed(stored: StoredFit, cohort: Cohort, matrix: ModelMatrix) -> Specification | None:
    """None if this cohort is not the one that was fitted."""
    known = stored.specification
    fitter = Fitter(cohort, known.family, known.bases, known.likelihood)
    target, nodes = fitter.fit_target(matrix), known.nodes
    while not np.isclose(target.loglik, stored.tree.attrs["loglik"], rtol=1e-9):
        if nodes is None or (nodes := 2 * nodes) > HIGHEST_ORDER:
            return None
        target = with_nodes(target, nodes)

    working, waiting = [], list(known.working)
    saved = stored.tree["update"].dataset["working_cohort"].values if waiting else np.empty(0)
    for position, model in enumerate(cohort.working):
        terms, all_are_used = (
            str(model.encoding.terms),
            len(waiting) == len(cohort.working) - position,
        )
        if not (all_are_used or (waiting and waiting[0].terms == terms)):
            working.append(WorkingModel(terms, ()))
            continue
        coefficients, saved = np.split(saved, [len(waiting[0].columns)])
        if (found := _working_model(stored, fitter, model, waiting.pop(0), coefficients)) is None:
            return None
        working.append(found)
    n_by_chance = cohort.sampling.count(cohort.sampling.weights_in_table > 1)
    new_share = _NEW_VARIANCE / max(n_by_chance, 200)
    return replace(known, working=tuple(working), least_new_share=new_share, nodes=nodes)


def _working_model(
    stored: StoredFit, fitter: Fitter, matrix: ModelMatrix, known: WorkingModel, saved: Floats
) -> WorkingModel | None:
    """Search for the columns that became normal scores, always from the nearest miss so far."""
    cohort, names, counts = fitter.cohort, matrix.names, fitter.cohort.counts_in(matrix)
    if not set(known.columns) <= set(names):
        return None
    fixed = []
    if stored.tree.attrs["cleaned"] and not cohort.is_fully_measured:
        fixed = replacing_suspects(matrix, _suspects(stored, cohort), counts)
        offset = treated(matrix.covariates, names, fixed, counts).offset
        fixed += taming_offset(offset, counts, _FAR_OFFSET, _WILD)
    fixed += [Treatment(n, "leave out", "not recorded") for n in names if n not in known.columns]

    def with_ranks(columns: frozenset[str]) -> WorkingModel:
        ranks = (Treatment(name, "normal scores", "not recorded") for name in sorted(columns))
        return replace(known, treatments=(*fixed, *ranks))

    def miss(columns: frozenset[str]) -> float:
        try:
            return _distance(fit_working(fitter, matrix, with_ranks(columns)).cohort, saved)
        except (ConvergenceError, np.linalg.LinAlgError):
            return np.inf

    by_name = dict(zip(names, matrix.covariates.matrix.T, strict=True))
    open_columns = [name for name in known.columns if len(np.unique(by_name[name])) > 2]
    misses: dict[frozenset[str], float] = {frozenset(): miss(frozenset())}
    unexplored = set(misses)
    while min(misses.values()) > 1e-6:
        if not unexplored or len(misses) > 64 + len(open_columns) ** 2:
            return None
        unexplored.remove(nearest := min(unexplored, key=lambda columns: misses[columns]))
        neighbours = {nearest ^ {name} for name in open_columns} - misses.keys()
        misses |= {columns: miss(columns) for columns in neighbours}
        unexplored |= neighbours
    return with_ranks(min(misses, key=lambda columns: misses[columns]))


def _distance(solution: Solution, saved: Floats) -> float:
    """From the saved coefficients, for a standard deviation of each column."""
    coefficients = solution.scaling.matrix @ solution.parameters[: solution.n_terms]
    size = np.maximum(np.abs(coefficients), np.abs(saved)) + 1 / solution.scaling.spread
    return float(np.nan_to_num(np.sum(np.abs(coefficients - saved) / size), nan=np.inf))


def _suspects(stored: StoredFit, cohort: Cohort) -> Iterator[SuspectValues]:
    """The notes gave the range of each such column's other values, to four digits."""
    timeline = cohort.timeline
    for name, (low, high) in json.loads(stored.tree.attrs["suspect_ranges"]).items():
        if name in cohort.expensive or name not in cohort.frame:
            continue
        varies = timeline is not None and timeline.varies([name])
        column = (timeline.table if timeline and varies else cohort.table).column(name)
        values = column.to_numpy(dtype=float, na_value=np.nan)
        rows = (values < low - 5e-4 * abs(low)) | (values > high + 5e-4 * abs(high))
        rows = timeline.in_any_piece(rows) if timeline and varies else rows
        yield SuspectValues(name, rows, [], (low, high), is_code=False)
