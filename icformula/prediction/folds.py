"""Dealing a cohort into folds, and the cohort that is left without one of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from icformula.cohort.cohort import Cohort
from icformula.cohort.learnt_auxiliary import with_learnt_working_models
from icformula.errors import ArgumentError, check_count
from icformula.limits import MAX_FOLDS, MAX_SEED
from icformula.utils.arrays import Floats, Ints, Mask


def deal(cohort: Cohort, n_folds: int, seed: int, markers: Floats | None = None) -> Ints:
    """The fold of each row. The rows of a subject, or of a cluster, stay together.

    Those units are shuffled, sorted by case status and sampling cell, and dealt out like cards. The
    shuffle starts from the order of their values, so the order of the rows does not matter.
    `markers` are those of the sampled rows, and tell apart rows that are otherwise alike.
    """
    check_count("folds", n_folds, 2, MAX_FOLDS)
    check_count("seed", seed, 0, MAX_SEED)
    outcomes, plan, rows = cohort.outcomes, cohort.plan, cohort.target_rows
    keys = [outcomes.right, outcomes.left, outcomes.entry, cohort.sampling.fit_weights]
    keys += [_ranks(cohort.frame[name]) for name in sorted(cohort.frame.columns)]
    if markers is not None:
        keys.append(np.bincount(rows, np.nansum(markers, axis=0), len(outcomes)))
    order = np.lexsort(keys[::-1])
    unit = np.empty(len(order), dtype=int)
    unit[order] = pd.factorize(cohort.sampling.row_clusters[order])[0]

    def of_units(values: Ints | Mask) -> Ints:
        return pd.Series(values).groupby(unit).max().to_numpy(dtype=int)

    is_sampled = np.isin(np.arange(len(unit)), rows)
    has_case = of_units(outcomes.is_event & is_sampled)
    if has_case.sum() < n_folds:
        raise ArgumentError(
            f"Only {has_case.sum()} sampled subjects or clusters have a case, so some of the "
            f"{n_folds} folds would have none. Ask for fewer folds."
        )
    cell = of_units(plan.cells.index[plan.sampling.subject])
    shuffle = np.random.default_rng(seed).permutation(len(cell))
    dealt = np.lexsort(
        [shuffle, of_units(outcomes.ending.is_event), cell, of_units(is_sampled), has_case]
    )
    return (np.argsort(dealt) % n_folds)[unit]


def part_of(cohort: Cohort, kept: Mask, with_latent: bool = False) -> Cohort:
    """Some rows, with the design's weights. Their terms are learnt from them alone."""
    outcomes = cohort.outcomes[kept]
    part = replace(
        cohort,
        frame=cohort.frame[kept],
        outcomes=outcomes,
        plan=cohort.plan.subgroup(kept, outcomes.is_event),
        members=None if cohort.members is None else cohort.members[kept],
        original=None,
        kept=None,
    )
    predictors = cohort.predictors if with_latent else None
    formula, learns = cohort.formula, bool(cohort.reading.auxiliaries)
    working = [] if learns else [matrix.encoding.terms for matrix in cohort.working]
    models = [formula.target, *working, *(p.terms for p in formula.predicted if learns)]
    models += [predictors.encoding.terms] if predictors else []
    factors = [factor for terms in models for factor in terms.factors()]
    part = replace(part, learnt=part.population.learn(dict.fromkeys(factors), cohort.context))
    for call, state in part.learnt.items():  # a held-out row may have the highest detection limit
        if "limits" in state:
            state["limits"] = cohort.learnt[call]["limits"]
    part = replace(
        part,
        working=[part.matrix(terms) for terms in working],
        predictors=predictors and part.matrix(predictors.encoding.terms),
    )
    return with_learnt_working_models(part, ()) if learns else part


def _ranks(column: pd.Series) -> Ints:
    return pd.factorize(column if column.dtype.kind in "fiub" else column.astype(str), sort=True)[0]
