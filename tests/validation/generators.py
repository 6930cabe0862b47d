"""A cohort for each design and model, written apart from icformula's own simulator."""

import numpy as np
import pandas as pd

import icformula as icf

BETA, GAMMA = 0.3, 0.5
PLAIN = "Surv_ic(L, R) ~ X + Z | aux(Xstar)"
BY_GROUP = {0: 0.12, 1: 0.45}


def covariates(rng, n):
    x, other, noise, second_noise = rng.standard_normal((4, n))
    table = pd.DataFrame({"X": x, "Z": 0.2 * x + np.sqrt(0.96) * other, "Xstar": x + 0.5 * noise})
    return table.assign(Xother=x + second_noise, group=(table.Xstar > 0.8).astype(int))


def event_times(rng, predictor, r=0.0, scale=0.2, shape=2.0):
    """Weibull under the logarithmic transformation model."""
    hazard = rng.standard_exponential(len(predictor))
    load = np.expm1(r * hazard) / r if r else hazard
    return (load / scale / np.exp(predictor)) ** (1 / shape)


def observe(rng, times, start=0.0, end=1.1, n_visits=8):
    planned = np.arange(1, n_visits + 1) + rng.uniform(-1 / 3, 1 / 3, (len(times), n_visits))
    start = np.broadcast_to(start, times.shape)[:, None]
    visits, kept = start + planned * end / n_visits, rng.random(planned.shape) < 0.8
    left = np.where(kept & (visits < times[:, None]), visits, start).max(axis=1)
    return {"L": left, "R": np.where(kept & (visits >= times[:, None]), visits, np.inf).min(axis=1)}


def predictor(table):
    return (BETA * table.X + GAMMA * table.Z).to_numpy()


def plain_cohort(rng, n, r=0.0):
    table = covariates(rng, n)
    return table.assign(**observe(rng, event_times(rng, predictor(table), r)))


def bernoulli(rng, table, q_s=0.2, q_c=1.0):
    cases = np.isfinite(table.R) & (rng.random(len(table)) < q_c)
    return table.assign(sampled=(rng.random(len(table)) < q_s) | cases)


def exactly(rng, eligible, share):
    chosen = np.zeros(len(eligible), dtype=bool)
    pool = np.flatnonzero(eligible)
    chosen[rng.choice(pool, round(share * len(pool)), replace=False)] = True
    return chosen


def case_cohort(q_s=0.2, q_c=1.0, **more):
    return icf.CaseCohort(q_s, q_c, sampled="sampled", expensive="X", **more)


def two_phase(**more):
    return icf.TwoPhase("sampled", expensive="X", **more)


def estimated_fractions(rng, n):
    return bernoulli(rng, plain_cohort(rng, n), q_c=0.5), case_cohort(None, None), PLAIN


def stratified(rng, n):
    table = plain_cohort(rng, n)
    table = bernoulli(rng, table, table.group.map(BY_GROUP))
    return table, case_cohort(BY_GROUP, strata="group"), PLAIN


def stratified_fixed(rng, n):
    table = plain_cohort(rng, n)
    subcohort = np.any([exactly(rng, table.group == g, q) for g, q in BY_GROUP.items()], axis=0)
    sampled = subcohort | exactly(rng, np.isfinite(table.R) & ~subcohort, 0.6)
    design = case_cohort(BY_GROUP, 0.6, strata="group", sampling="fixed")
    return table.assign(sampled=sampled), design, PLAIN


def known_probabilities(rng, n):
    table = plain_cohort(rng, n)
    prob = np.where(np.isfinite(table.R), 0.8, 0.1 + 0.3 / (1 + np.exp(-table.Z)))
    return table.assign(prob=prob, sampled=rng.random(n) < prob), two_phase(prob="prob"), PLAIN


def case_control(rng, n):
    table = plain_cohort(rng, n)
    cells = [(table.group == g) & (np.isfinite(table.R) == c) for g in (0, 1) for c in (0, 1)]
    chosen = [exactly(rng, cell, min(1, 100 / cell.sum())) for cell in cells]
    return table.assign(sampled=np.any(chosen, axis=0)), two_phase(strata="group"), PLAIN


def lost_assays(rng, n):
    table = bernoulli(rng, plain_cohort(rng, n))
    table["sampled"] &= rng.random(n) > np.where(table.group == 1, 0.25, 0.1)
    return table, two_phase(strata="group"), PLAIN


def delayed_entry(rng, n, r=0.0):
    table = covariates(rng, n).assign(E=rng.uniform(0, 1, n))
    times = event_times(rng, predictor(table), r)
    table = table.assign(**observe(rng, times, table.E.to_numpy(), end=0.7))[times > table.E]
    return bernoulli(rng, table), case_cohort(), "Surv_ic(L, R, entry=E) ~ X + Z | aux(Xstar)"


def baseline_strata(rng, n):
    table = covariates(rng, n)
    late = (table.Z > 0).to_numpy()
    times = event_times(rng, predictor(table), 0, np.where(late, 0.15, 0.3), np.where(late, 2.5, 1))
    table = bernoulli(rng, table.assign(late=late, **observe(rng, times)))
    return table, case_cohort(), "Surv_ic(L, R) ~ X + Z + strata(late) | aux(Xstar)"


def offset(rng, n):
    table = covariates(rng, n)
    table["known"] = 0.3 * table.Z + 0.4 * rng.standard_normal(n)
    table = table.assign(
        **observe(rng, event_times(rng, predictor(table) + table.known.to_numpy()))
    )
    return (
        bernoulli(rng, table),
        case_cohort(),
        "Surv_ic(L, R) ~ X + Z + offset(known) | aux(Xstar)",
    )


def two_outcomes(rng, n):
    """Marginal Cox models, joined by a normal copula with correlation 0.7."""
    from scipy.special import log_ndtr

    table, shared, rows = covariates(rng, n).assign(id=np.arange(n)), rng.standard_normal(n), []
    for outcome, (scale, shape) in enumerate([(0.12, 2.0), (0.1, 1.0)]):
        hazard = -log_ndtr(np.sqrt(0.7) * shared + np.sqrt(0.3) * rng.standard_normal(n))
        times = (hazard / scale / np.exp(predictor(table))) ** (1 / shape)
        rows.append(table.assign(outcome=outcome, **observe(rng, times)))
    sampled = (rng.random(n) < 0.2) | np.isfinite(rows[0].R) | np.isfinite(rows[1].R)
    table = pd.concat([own.assign(sampled=sampled) for own in rows], ignore_index=True)
    formula = "Surv_ic(L, R) ~ X + Z + strata(outcome) + cluster(id) | aux(Xstar)"
    return table, case_cohort(), formula


def nested(rng, n):
    table = plain_cohort(rng, n)
    group, z = table.group.to_numpy(), table.Xother.to_numpy()
    sampled = np.isfinite(table.R.to_numpy())
    for case, visit in table.R[sampled].items():
        is_followed = np.where(np.isfinite(table.R), visit < table.R, visit <= table.L)
        pool = np.flatnonzero(is_followed & (group == group[case]) & (np.abs(z - z[case]) <= 1.5))
        sampled[rng.choice(pool, min(1, len(pool)))] = True
    design = icf.NestedCaseControl(
        match="group", caliper={"Xother": 1.5}, sampled="sampled", expensive="X"
    )
    return table.assign(sampled=sampled), design, PLAIN


def transformation(rng, n, r):
    return bernoulli(rng, plain_cohort(rng, n, r)), case_cohort(), PLAIN


def stacked(rng, n):
    formula = "Surv_ic(L, R) ~ X + Z | aux(Xstar) | aux(Xother)"
    return bernoulli(rng, plain_cohort(rng, n)), case_cohort(), formula


# Each setting's builder, and the r of its family.
SETTINGS = {
    "q_s and q_c estimated": (estimated_fractions, 0),
    "q_s by stratum": (stratified, 0),
    "stratified, fixed numbers": (stratified_fixed, 0),
    "TwoPhase, known probabilities": (known_probabilities, 0),
    "TwoPhase, balanced case-control": (case_control, 0),
    "TwoPhase, lost assays": (lost_assays, 0),
    "delayed entry": (delayed_entry, 0),
    "strata()": (baseline_strata, 0),
    "offset()": (offset, 0),
    "two outcomes, cluster()": (two_outcomes, 0),
    "proportional odds": (transformation, 1),
    "Transformation(0.5)": (transformation, 0.5),
    "two working models": (stacked, 0),
    "proportional odds, delayed entry": (delayed_entry, 1),
    "NestedCaseControl, with a caliper": (nested, 0),
}


def generate(setting, n=1500, *, complete=True, seed=0):
    build, r = SETTINGS[setting]
    table, design, formula = build(np.random.default_rng(seed), n, *([r] if r else []))
    table = table if complete else table.assign(X=table.X.where(table.sampled))
    table.attrs = {"formula": formula, "design": design, "coefficients": {"X": BETA, "Z": GAMMA}}
    return table


def model(setting, n=1500, seed=0, **more):
    table = generate(setting, n, complete=False, seed=seed)
    family = icf.Transformation(SETTINGS[setting][1])
    return icf.Model(table.attrs["formula"], table, table.attrs["design"], family=family, **more)
