"""False positives and power of scan's test, by kind of marker and by setting."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, log_ndtr, ndtr

import icformula as icf
from icformula.estimation.request import Request
from icformula.inference.estimators import infer
from icformula.inference.options import Options
from icformula.scans.markers import MarkerModel
from icformula.utils.parallel import run_tasks
from tests.validation import generators as g
from tests.validation.common import options, publish

SANDWICH = Options(0, 0, "sandwich", True, "influence")
PLAIN = "Surv_ic(L, R) ~ marker + Z | aux(Xstar)"


def cohort(rng, n, effect, scale=0.05, slope=g.GAMMA):
    """X and W both have the `effect`, but only X has an auxiliary. All are independent of Z."""
    x, w, z, noise = rng.standard_normal((4, n))
    table = pd.DataFrame({"X": x, "W": w, "Z": z, "Xstar": x + 0.5 * noise})
    times = g.event_times(rng, effect * (x + w) + slope * z, scale=scale)
    return table.assign(**g.observe(rng, times))


def design(q_s, q_c=1.0, **more):
    return icf.CaseCohort(q_s, q_c, sampled="sampled", **more)


def known(rng, effect):
    return g.bernoulli(rng, cohort(rng, 3000, effect), 0.1), design(0.1), PLAIN


def small_subcohort(rng, effect):
    return g.bernoulli(rng, cohort(rng, 3000, effect), 0.02), design(0.02), PLAIN


def few_cases(rng, effect):
    return g.bernoulli(rng, cohort(rng, 2000, effect, 0.015), 0.2), design(0.2), PLAIN


def strong_covariate(rng, effect):
    return g.bernoulli(rng, cohort(rng, 3000, effect, 0.04, 1.0), 0.1), design(0.1), PLAIN


def estimated(rng, effect):
    return g.bernoulli(rng, cohort(rng, 3000, effect), 0.1, 0.5), design(None, None), PLAIN


def stratified(rng, effect):
    table, fractions = cohort(rng, 3000, effect), {0: 0.05, 1: 0.3}
    table["group"] = (table.Xstar > 0.8).astype(int)
    table = g.bernoulli(rng, table, table.group.map(fractions))
    return table, design(fractions, strata="group"), PLAIN


def case_control(rng, effect):
    table = cohort(rng, 3000, effect, 0.15)
    table["group"] = np.digitize(table.Xstar, [-1, 1])
    cells = [(table.group == k) & (np.isfinite(table.R) == c) for k in range(3) for c in (0, 1)]
    chosen = [g.exactly(rng, cell, min(1, 70 / cell.sum())) for cell in cells]
    table["sampled"] = np.any(chosen, axis=0)
    return table, icf.TwoPhase("sampled", strata="group"), PLAIN


def known_probabilities(rng, effect):
    table = cohort(rng, 3000, effect)
    table["prob"] = np.where(np.isfinite(table.R), 0.8, np.minimum(0.05 + 0.05 * table.Xstar**2, 1))
    table["sampled"] = rng.random(len(table)) < table.prob
    return table, icf.TwoPhase("sampled", prob="prob"), PLAIN


def no_design(rng, effect):
    return cohort(rng, 700, effect, 0.1).assign(sampled=True), None, PLAIN.split("|")[0]


def proportional_odds(rng, effect):
    table = cohort(rng, 1000, effect)
    times = g.event_times(rng, (effect * (table.X + table.W) + table.Z).to_numpy(), r=1, scale=0.4)
    return g.bernoulli(rng, table.assign(**g.observe(rng, times))), design(0.2), PLAIN


def exact_with_strata(rng, effect):
    """Ten centres with their own rates, and drop-out that depends on Z."""
    table = cohort(rng, 3000, effect).assign(centre=np.arange(3000) % 10)
    predictor = effect * (table.X + table.W) + g.GAMMA * table.Z + 0.15 * table.centre
    times = g.event_times(rng, predictor.to_numpy(), scale=0.03, shape=1.0)
    ends = np.minimum(rng.exponential(np.exp(0.5 * table.Z)), 3)
    table = table.assign(L=np.minimum(times, ends), R=np.where(times < ends, times, np.inf))
    formula = PLAIN.replace("+ Z", "+ Z + strata(centre)")
    return g.bernoulli(rng, table, 0.1), design(0.1), formula


def delayed_entry(rng, effect):
    """Age is the time scale, and X rises with the age at entry."""
    table = cohort(rng, 3000, effect)
    table["E"] = expit(table.X + rng.standard_normal(3000))
    times = g.event_times(
        rng, (effect * (table.X + table.W) + g.GAMMA * table.Z).to_numpy(), scale=0.1
    )
    table = table.assign(**g.observe(rng, times, table.E.to_numpy(), end=0.4))[times > table.E]
    return g.bernoulli(rng, table, 0.1), design(0.1), PLAIN.replace("R)", "R, entry=E)")


def clustered(rng, effect, families=False):
    """Two rows with correlated times: a subject's two outcomes, or two relatives."""
    table, shared, rows = cohort(rng, 1200, effect), rng.standard_normal(1200), []
    for outcome in range(2):
        table = cohort(rng, 1200, effect) if families else table
        hazard = -log_ndtr(np.sqrt(0.7) * shared + np.sqrt(0.3) * rng.standard_normal(1200))
        times = np.sqrt(
            hazard / 0.05 / np.exp(effect * (table.X + table.W) + g.GAMMA * table.Z).to_numpy()
        )
        rows.append(table.assign(id=table.index, outcome=outcome, **g.observe(rng, times)))
    sampled = (rng.random(1200) < 0.15) | np.isfinite(rows[0].R) | np.isfinite(rows[1].R)
    table = pd.concat([part.assign(sampled=sampled) for part in rows], ignore_index=True)
    table["person"] = table.index if families else table.id
    return table, design(0.15), PLAIN.replace("+ Z", "+ Z + strata(outcome) + cluster(id)")


def families(rng, effect):
    return clustered(rng, effect, families=True)


SETTINGS = {
    "q_s = 0.1": known,
    "q_s = 0.02": small_subcohort,
    "about 35 cases": few_cases,
    "hazard ratio of 2.7 per SD of Z": strong_covariate,
    "q_s and q_c estimated": estimated,
    "q_s by stratum of the auxiliary": stratified,
    "TwoPhase, balanced case-control": case_control,
    "TwoPhase, known probabilities": known_probabilities,
    "no design": no_design,
    "proportional odds": proportional_odds,
    "exact times, strata()": exact_with_strata,
    "delayed entry": delayed_entry,
    "two outcomes, cluster()": clustered,
    "pairs of relatives, cluster()": families,
}

# Each kind of marker is a function of a standard normal variable, and of an independent one.
KINDS = {
    "normal": lambda latent, other: latent,
    "log-normal": lambda latent, other: np.exp(latent),
    "95% zeros": lambda latent, other: (latent > 1.645) * np.exp(other),
    "heavy tails": lambda latent, other: np.sinh(1.5 * latent),
    "1% allele": lambda latent, other: (latent > 2.05) + 1.0 * (latent > 3.72),
}
RELATIONS = {"nothing": None, "Z": "Z", "the auxiliary": "Xstar"}
CORRELATION = 0.6
LEVELS = np.array([1e-3, 1e-4])
MARKERS = 200  # of each kind and relation, in each cohort
EFFECT = 0.4
ESTIMATORS = ["IPW", "update"]  # without a design, both are the maximum likelihood estimator


def prepare(setting, rng, effect, **rows):
    """The rows in the fit of a new cohort, and what scan would share among its markers."""
    table, plan, formula = SETTINGS[setting](rng, effect)
    table = table.assign(marker=table.X.where(table.sampled), assay=table.W.where(table.sampled))
    family = "po" if SETTINGS[setting] is proportional_odds else "ph"
    request = Request.checked(plan, "auto", family, "raise", **rows)
    cohort = request.cohort(request.parse(formula, table), table, {}, expensive=["marker"])
    sample = table.iloc[cohort.positions[cohort.target_rows]]
    return sample, MarkerModel.share(cohort, request.stated(cohort), SANDWICH)


def null_markers(rng, sample, related, count):
    """Markers of each kind, by rows of the sample."""
    person = pd.factorize(sample.get("person", sample.index))[0]
    latent = rng.standard_normal((count, person.max() + 1))[:, person]
    other = np.roll(latent, 1, axis=0)
    if related:
        column = sample[related].to_numpy() / (np.sqrt(1.25) if related == "Xstar" else 1)
        latent = CORRELATION * column + np.sqrt(1 - CORRELATION**2) * latent
    return [transform(latent, other) for transform in KINDS.values()]


def with_gaps(rng, sample, markers, shares):
    """Each marker loses these shares of the cases and of the non-cases."""
    person = pd.factorize(sample.get("person", sample.index))[0]
    is_case = np.bincount(person, np.isfinite(sample.R)) > 0
    is_lost = rng.random((len(markers), len(is_case))) < np.where(is_case, *shares)
    return np.where(is_lost[:, person], np.nan, markers)


def false_positives(rng, sample, model, related, count):
    """The p-values under each level, by kind, estimator and level."""
    p_values = np.array([model.test.run(m)[0] for m in null_markers(rng, sample, related, count)])
    return np.sum(p_values[:, :, [0, -1], None] < LEVELS, axis=1)


def wald_p_values(model, markers):
    """Markers by estimators. A marker without a finite estimate is left out."""
    shared, z = model.shared, []
    for marker in markers:
        try:
            read = model.encoder.read(pd.Series(marker))
            encoded = model.encoder.matrix(read, marker)
            target = model.fit(encoded.matrix, read.measured)
        except icf.IcformulaError:
            continue
        (inference,) = infer([target], shared.working, shared.cohort.sampling, SANDWICH)
        own = [inference.estimates[e].coefficients(target.scaling) for e in (0, -1)]
        k = encoded.columns["marker"]
        z.append([values[k] / np.sqrt(covariance[k, k]) for values, covariance in own])
    return 2 * ndtr(-np.abs(np.reshape(z, (-1, 2))))


def replicate(seed, task):
    """One cohort in which X and W have effects, and one in which they have none.

    A marker that is related to the auxiliary is null only in the second.
    """
    number, index = task
    rng, setting = np.random.default_rng([seed, number, index]), list(SETTINGS)[number]
    sample, model = prepare(setting, rng, EFFECT)
    counts = [false_positives(rng, sample, model, related, MARKERS) for related in (None, "Z")]
    causes = sample[["X", "W"]].to_numpy().T
    p_values = [model.test.run(causes)[0][:, [0, -1]], wald_p_values(model, causes)]
    counts.append(false_positives(rng, *prepare(setting, rng, 0.0), "Xstar", MARKERS))
    return np.array(counts), np.array(p_values) < LEVELS[0]


def rate_columns(counts, n_tests):
    """From counts by estimator and level."""
    return {
        f"{estimator}, {level:.0e}".replace("e-0", "e-"): f"{counts[e, k] / n_tests / level:.2f}"
        for e, estimator in enumerate(ESTIMATORS)
        for k, level in enumerate(LEVELS)
    }


def power_columns(found):
    """From shares by test, marker and estimator."""
    return {
        f"{marker}, {estimator}": f"{found[0, m, e]:.2f} ({found[1, m, e]:.2f})"
        for m, marker in enumerate("XW")
        for e, estimator in enumerate(ESTIMATORS)
    }


def main(seed=1):
    args = options(__doc__, replicates=60)
    tasks = [(number, k) for number in range(len(SETTINGS)) for k in range(args.replicates)]
    finished = run_tasks(
        partial(replicate, seed),
        tasks,
        sizes=[1] * len(tasks),
        unit="cohorts",
        n_jobs=args.jobs,
        progress=None,
    )
    counts = np.zeros((len(SETTINGS), len(RELATIONS), len(KINDS), 2, len(LEVELS)))
    found = np.zeros((len(SETTINGS), 2, 2, 2))
    for position, (own_counts, own_found) in finished:
        counts[tasks[position][0]] += own_counts
        found[tasks[position][0]] += own_found / args.replicates

    each = MARKERS * args.replicates
    by_kind = [
        {"Marker": kind, "Related to": relation}
        | rate_columns(counts[:, r, k].sum(axis=0), each * len(SETTINGS))
        for k, kind in enumerate(KINDS)
        for r, relation in enumerate(RELATIONS)
    ]
    everything = rate_columns(counts.sum(axis=(0, 1, 2)), each * counts[..., 0, 0].size)
    by_kind.append({"Marker": "all", "Related to": ""} | everything)
    by_setting = [
        {"Setting": setting} | rate_columns(own.sum(axis=(0, 1)), each * own[..., 0, 0].size)
        for setting, own in zip(SETTINGS, counts, strict=True)
    ]
    power = [
        {"Setting": setting} | power_columns(own)
        for setting, own in zip([*SETTINGS, "all"], [*found, found.mean(axis=0)], strict=True)
    ]
    for name, rows in [("kinds", by_kind), ("settings", by_setting), ("power", power)]:
        publish(args, "validation.md", f"scan-{name}", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
