"""Monte Carlo studies over a grid of scenarios."""

from __future__ import annotations

import inspect
import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from icformula._version import __version__
from icformula.engine.baselines import Baseline, as_baseline
from icformula.engine.families import FamilyName, Transformation, as_family
from icformula.errors import ArgumentError, DataError, check_count, suggest, warn
from icformula.formula.scope import borrow, callers_scope
from icformula.inference.options import GainSource, Options, Variance
from icformula.inference.wald import critical_value
from icformula.limits import MAX_REPLICATES
from icformula.simulation.checkpoints import Checkpoints, fingerprint
from icformula.simulation.cohorts import simulate
from icformula.simulation.performance import performance
from icformula.simulation.replicates import ESTIMATORS, Batch, Generator, Protocol
from icformula.storage.netcdf import LockedDataset
from icformula.utils.parallel import check_jobs, run_tasks

_BATCH = 20


class _Task(NamedTuple):
    cell: int
    scenario: dict[str, Any]
    replicates: range
    terms: list[str]


def study(
    scenarios: Mapping[str, Any] | None = None,
    replicates: int = 1000,
    *,
    generator: Generator = simulate,
    formula: str | None = None,
    baseline: Literal["auto"] | Baseline = "auto",
    family: FamilyName | Transformation = "ph",
    variance: Variance = "sandwich",
    gain: GainSource = "influence",
    draws: int = 500,
    small_sample: bool = True,
    level: float = 0.95,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    tame: bool = True,
    withhold: bool = True,
) -> xr.Dataset:
    """Simulate many studies of each scenario, and measure how the estimators do.

    Parameters
    ----------
    scenarios : dict, optional
        Arguments for the generator. A list, range or array of values makes a dimension of the
        grid, and so does a dict of labelled values. Anything else, a tuple too, is one value.
    replicates : int
        Simulated studies per scenario.
    generator : callable
        :func:`simulate`, :func:`datasets.load_synthetic_aric`, or your own. It is also passed
        ``complete=True`` and ``seed``, and returns a DataFrame whose ``attrs`` hold a ``formula``,
        a ``design`` and the true ``coefficients``. They may also hold the ``history``, ``subset``,
        ``frequency``, ``weights`` and ``id`` of :class:`Model`.
    formula : str, optional
        In place of the generator's, say to try another working model.
    baseline, family
        As in :class:`Model`.
    variance, gain, draws, small_sample, seed, n_jobs, progress, tame, withhold
        As in :meth:`Model.fit`, except that the quicker sandwich is the default.
    level : float
        The nominal coverage. Power is that of the two-sided test at ``1 - level``.
    checkpoint : str or path, optional
        A folder for finished work. Run the same call again to resume, or a larger one to extend.

    Returns
    -------
    xarray.Dataset
        ``bias``, ``ssd``, ``ese``, ``coverage``, ``relative_efficiency`` and ``power``, each with
        an ``_mcse`` twin, by the grid, ``estimator`` and ``term``. The estimator ``"mle"`` is the
        ceiling: the same cohorts, fully measured. ``estimate`` and ``se`` hold every replicate;
        ``failed`` and ``failed_draws`` count those that could not be fitted. ``withheld``
        counts the replicates that gave no interval: coverage is among the others, and power among
        all. ``noted`` counts the replicates whose fit had a note, and ``note`` is the first one.

    See Also
    --------
    simulate : The default generator, and its settings.

    Examples
    --------
    >>> import icformula as icf
    >>> result = icf.study({"n": 800, "q_s": [0.1, 0.3]}, replicates=10)
    >>> result["power"].dims
    ('q_s', 'estimator', 'term')
    """
    check_count("replicates", replicates, 2, MAX_REPLICATES)
    check_jobs(n_jobs)
    z = critical_value(level)
    options = Options(draws, seed, variance, small_sample, gain, tame=tame, withhold=withhold)
    protocol = Protocol(generator, formula, as_baseline(baseline), as_family(family), options, {})
    axes, grid = _grid({} if scenarios is None else scenarios, generator)

    keys, truths, caller = [], [], callers_scope()
    for scenario in grid:
        first = protocol.generate(scenario, 0)
        parsed, request = protocol.model(first)
        borrowed = borrow(parsed.factors(), request.rows.attach(parsed, first), caller)
        protocol = replace(protocol, context={**protocol.context, **borrowed})
        keys.append(fingerprint(protocol, scenario, first))
        truths.append(first.attrs["coefficients"])

    ranges = [
        range(start, min(start + _BATCH, replicates)) for start in range(0, replicates, _BATCH)
    ]
    saved = Checkpoints(checkpoint)
    batches = {(k, span): saved.load(key, span) for k, key in enumerate(keys) for span in ranges}
    tasks = [
        _Task(k, grid[k], span, list(truths[k])) for (k, span), b in batches.items() if b is None
    ]
    sizes = [len(task.replicates) for task in tasks]
    work = partial(_run, protocol)
    for position, batch in run_tasks(
        work, tasks, sizes=sizes, unit="replicates", n_jobs=n_jobs, progress=progress
    ):
        task = tasks[position]
        saved.save(keys[task.cell], task.replicates, batch)
        batches[task.cell, task.replicates] = batch

    by_scenario = [[b for span in ranges if (b := batches[k, span])] for k in range(len(grid))]
    raw = _collect(axes, by_scenario, truths, replicates)
    result = performance(raw["estimate"], raw["se"], raw["truth"], z).merge(raw)
    return LockedDataset(result.data_vars, result.coords, result.attrs).assign_attrs(
        icformula_version=__version__,
        replicates=replicates,
        baseline=str(baseline),
        family=str(protocol.family),
        variance=variance,
        gain=gain,
        draws=draws if options.resamples else 0,
        small_sample=int(small_sample),
        tame=int(tame),
        withhold=int(withhold),
        level=level,
        seed=seed,
    )


def _run(protocol: Protocol, task: _Task) -> Batch:
    return protocol.run(task.scenario, task.replicates, task.terms)


def _grid(
    scenarios: Mapping[str, Any], generator: Generator
) -> tuple[dict[str, list[Any]], list[dict[str, Any]]]:
    """The labels along each dimension, and every scenario in row-major order."""
    if not isinstance(scenarios, Mapping):
        raise ArgumentError("scenarios must be a dict, such as {'n': 2000, 'q_s': [0.1, 0.2]}.")
    parameters = inspect.signature(generator).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    known = [name for name in parameters if name not in ("complete", "seed")]
    axes, choices = {}, {}
    for name, value in scenarios.items():
        if name in ("complete", "seed") or not (takes_any or name in known):
            raise ArgumentError(f"'{name}' is not a setting of a scenario. {suggest(name, known)}")
        choices[name] = [value]
        if isinstance(value, Mapping):
            axes[name], choices[name] = list(value), list(value.values())
        elif isinstance(value, list | range | np.ndarray | pd.Series):
            axes[name] = choices[name] = list(value)
        labels = axes.get(name, ["one"])
        if not labels or not all(map(np.isscalar, labels)) or len(set(labels)) < len(labels):
            raise ArgumentError(
                f"The values of '{name}' must be distinct numbers or words. Label any others, as "
                f"in {{'{name}': {{'first': ..., 'second': ...}}}}."
            )
    combinations = itertools.product(*choices.values())
    return axes, [dict(zip(choices, values, strict=True)) for values in combinations]


def _collect(
    axes: dict[str, list[Any]],
    by_scenario: Sequence[Sequence[Batch]],
    truths: Sequence[Mapping[str, float]],
    replicates: int,
) -> xr.Dataset:
    terms = list(dict.fromkeys(term for truth in truths for term in truth))
    estimators = ESTIMATORS[: max(batches[0].estimate.shape[1] for batches in by_scenario)]
    values = np.full((2, len(truths), replicates, len(estimators), len(terms)), np.nan)
    for index, (batches, truth) in enumerate(zip(by_scenario, truths, strict=True)):
        results = np.concatenate([[batch.estimate, batch.se] for batch in batches], axis=1)
        values[:, index][..., : results.shape[2], [terms.index(term) for term in truth]] = results
    failures = [[text for batch in batches for text in batch.failures] for batches in by_scenario]
    failed_draws = [sum(batch.failed_draws for batch in batches) for batches in by_scenario]
    notes = [[texts for b in batches for texts in b.notes if texts] for batches in by_scenario]

    reasons, total = [text for texts in failures for text in texts], len(truths) * replicates
    if len(reasons) == total:
        raise DataError(f"No replicate could be fitted. The first said: {reasons[0]}")
    if reasons:
        warn(
            f"{len(reasons):,} of {total:,} replicates failed and are left out. First: {reasons[0]}"
        )
    if any(failed_draws):
        warn(f"{sum(failed_draws):,} bootstrap draws did not converge and are left out.")

    def on_grid(array: Any, *dimensions: str) -> tuple[list[str], Any]:
        shape = [len(labels) for labels in axes.values()]
        return [*axes, *dimensions], np.reshape(array, (*shape, *np.shape(array)[1:]))

    variables = {
        "estimate": on_grid(values[0], "replicate", "estimator", "term"),
        "se": on_grid(values[1], "replicate", "estimator", "term"),
        "truth": on_grid([[truth.get(term, np.nan) for term in terms] for truth in truths], "term"),
        "failed": on_grid([len(texts) for texts in failures]),
        "failed_draws": on_grid(failed_draws),
        "withheld": on_grid(
            np.sum(np.isnan(values[1]) & ~np.isnan(values[0]), axis=1), "estimator", "term"
        ),
        "noted": on_grid([len(noted) for noted in notes]),
        "note": on_grid(np.array([noted[0][0] if noted else "" for noted in notes], dtype=object)),
    }
    return xr.Dataset(variables, {**axes, "estimator": list(estimators), "term": terms})
