"""Detection limits and batches: bias, coverage, and the note on cases who were assayed later."""

import warnings

import joblib
import numpy as np
import pandas as pd
from scipy.special import ndtri

import icformula as icf
from icformula.cohort.assay_checks import late_case_notes
from icformula.formula.assay_terms import common_limit
from tests.validation import generators as g
from tests.validation.common import options, publish

BETA = 0.5
DESIGN = icf.CaseCohort(q_s=0.12, subcohort="subcohort")


def study(rng, n=3000, q_s=0.12):
    """About 300 cases and 320 sampled non-cases. The laboratory measures exp(X)."""
    table = g.covariates(rng, n)
    times = g.event_times(rng, (BETA * table.X + 0.3 * table.Z).to_numpy(), scale=0.02, shape=1.0)
    table = table.assign(**g.observe(rng, times, end=5, n_visits=5), subcohort=rng.random(n) < q_s)
    table["sampled"] = table.subcohort | np.isfinite(table.R)
    return table.assign(X=table.X.where(table.sampled), proxy=np.exp(table.Xstar))


def on_plates(rng, table, wells, sd=0.5):
    """Cases tend to come late, so the plates' shares of them run from about 0.2 to 0.8."""
    sample = table[table.sampled]
    order = (0.8 * np.isfinite(sample.R) + rng.standard_normal(len(sample))).rank().astype(int) - 1
    n_plates = round(len(sample) / wells)
    plate = order * n_plates // len(sample)
    return table.assign(
        plate=plate + 1, shift=pd.Series(rng.normal(0, sd, n_plates)[plate], sample.index)
    )


def first_term(terms, table, stand_in="X=Xstar", latent=False, variance="sandwich"):
    """The error and the standard error of the first coefficient, by estimator."""
    formula = f"Surv_ic(L, R) ~ {terms} + Z | aux({stand_in})" + " | latent(X)" * latent
    with warnings.catch_warnings(action="ignore", category=icf.IcformulaWarning):
        fit = icf.Model(formula, table, DESIGN).fit(200, variance=variance)
    first = fit.estimates.isel(term=0)
    return np.array([first["estimate"] - BETA, first["se"]])


def with_limit(rng, share, method):
    table, limit = study(rng), float(np.exp(ndtri(share)))
    value = np.exp(table.X)
    if "half the limit" in method:
        spread = 0.5 if "exp(X / 2)" in method else 1.0
        table["X"] = (value**spread).mask(value <= limit, limit**spread / 2)
        return first_term(
            f"I(log(X) / {spread})", table.assign(proxy=table.proxy**spread), "X=proxy"
        )
    table["X"] = value.astype(object).mask(value <= limit, "<LOD")
    table["limit"] = limit
    if "limits" in method:  # the 10th to the 50th percentile
        table["limit"] = np.exp(ndtri(rng.choice([0.1, 0.3, 0.5], len(table))))
        table["X"] = value.astype(object).mask(value <= table.limit, "<LOD")
    return first_term("log(detected(X, limit))", table, "X=proxy", "latent" in method)


def with_plates(rng, wells, method):
    table = on_plates(rng, study(rng), wells)
    while np.isfinite(table.R).groupby(table.plate).all().any():  # which would be refused
        table = on_plates(rng, table, wells)
    table["X"] += table["shift"]
    if method == "shifts taken as known":
        model = icf.Model("Surv_ic(L, R) ~ X", table, DESIGN)
        shifts = model.check_assay("X", "plate")["shift"].rename(float)
        table["X"] -= table.plate.map(shifts)
    terms = "batch_adjusted(X, plate)" if "batch_adjusted" in method else "X"
    if "30% below" in method:
        terms = "batch_adjusted(detected(X, -0.59), plate)"
    variance = "bootstrap" if "bootstrap" in method else "sandwich"
    return first_term(terms, table, variance=variance)


def later_cases(rng, kind, drift):
    """Whether the fit would have the note."""
    n, q_s = {"small": (600, 0.1), "large": (20_000, 0.1)}.get(kind, (3000, 0.12))
    table, design = study(rng, n, q_s=1), icf.CaseCohort(subcohort="subcohort")
    table["q"] = np.clip(0.12 * np.abs(table.Xstar + 0.5), 0.02, 1) if "chance" in kind else q_s
    table["subcohort"] = rng.random(n) < table.q
    x = table.X + drift * ~table.subcohort
    x = 1.0 * (x > 2) if kind == "rare" else x
    table["X"] = x.where(table.subcohort | np.isfinite(table.R))
    design = icf.CaseCohort("q", subcohort="subcohort") if "chance" in kind else design
    model = icf.Model("Surv_ic(L, R) ~ X", table, design)
    return any(late_case_notes(model._cohort, model._target))


def other_judgement(rng, kind):
    """Whether clean data get a common limit, or the note on blanks."""
    if kind == "blanks":
        table = study(rng, 1000, q_s=1)
        table["X"] = table.X.where(table.X > 0.6)
        model = icf.Model("Surv_ic(L, R) ~ detected(X, 0.6, blanks='below')", table)
        return any(note.code == "unmeasured_code" for note in model._cohort.notes)
    limits = rng.integers(0, 8, 620)
    return common_limit(limits, np.arange(620) < 300, np.ones(620)) is not None


def hidden_limit(rng, kind):
    """Whether the model has the note that cases, or non-cases, had a higher limit than stated."""
    table = study(rng, 600 if kind == "small" else 3000)
    if kind == "steep":
        times = g.event_times(rng, 2 * table.Xstar.to_numpy(), scale=0.005, shape=1.0)
        table = table.assign(**g.observe(rng, times, end=5, n_visits=5))
        table["X"] = table.Xstar.where(table.subcohort | np.isfinite(table.R))
    value = np.exp(table.X).round(1 if kind == "rounded" else 6)
    limit = np.where(np.isfinite(table.R) & (kind == "higher"), 1.5, 1) * 0.6
    table["X"] = value.astype(object).mask(value <= limit, "<LOD")
    notes = icf.Model("Surv_ic(L, R) ~ log(detected(X, 0.6))", table, DESIGN)._cohort.notes
    return any(note.code == "suspect_value" for note in notes)


def replicated(args, function, settings, share=1.0):
    """Rows of one table share their seeds. Slow rows and mere comparisons get fewer of them."""

    def replicate(seed):
        return function(np.random.default_rng(seed), *settings)

    seeds = range(10**6, 10**6 + round(share * args.replicates))
    return np.array(joblib.Parallel(args.jobs)(map(joblib.delayed(replicate), seeds)))


def summary(found):
    error, se = found.transpose(1, 0, 2)
    figures = {
        "Bias": error.mean(axis=0),
        "SD": error.std(axis=0),
        "Mean SE": np.nanmean(se, axis=0),
        "Coverage": np.mean(np.abs(error) < 1.96 * se, axis=0),
    }
    texts = {name: ", ".join(f"{x:.3f}" for x in values) for name, values in figures.items()}
    return {"Replicates": len(found), **texts}


def limits_table(args):
    settings = [
        (share, method, part)
        for share in (0.1, 0.3, 0.5)
        for method, part in [
            ("`detected`", 1),
            ("half the limit", 0.3),
            ("half the limit, of exp(X / 2)", 0.3),
        ]
    ]
    settings += [(0.3, "`detected`, three limits", 0.5)]
    settings += [(0.3, f"`detected`{more}, `latent`", 0.1) for more in ("", ", three limits")]
    return pd.DataFrame(
        {"Below the limit": f"{share:.0%}", "Analysis": method}
        | summary(replicated(args, with_limit, (share, method), part))
        for share, method, part in settings
    )


def plates_table(args):
    methods = {"raw values": 0.1, "shifts taken as known": 0.3, "`batch_adjusted`": 1}
    settings = [(wells, *method) for wells in (40, 90) for method in methods.items()]
    settings += [(40, "`batch_adjusted`, bootstrap", 0.2), (90, "`batch_adjusted`, 30% below", 0.3)]
    return pd.DataFrame(
        {"Wells": wells, "Analysis": method}
        | summary(replicated(args, with_plates, (wells, method), part))
        for wells, method, part in settings
    )


def notes_table(args):
    clean = {
        "normal": "3,000 subjects",
        "small": "600 subjects, so about 6 cases in the subcohort",
        "rare": "a binary X, in 2% of the cohort",
        "chance": "a chance of being in the subcohort that depends on the auxiliary",
    }
    settings = [(kind, 0, name, 1) for kind, name in clean.items()]
    settings += [("normal", drift, clean["normal"], 0.2) for drift in (0.3, 0.6)]
    settings += [("large", 0.3, "20,000 subjects", 0.05)]
    rows = []
    for kind, drift, name, part in settings:
        found = replicated(args, later_cases, (kind, drift), part)
        rows.append([name, drift, len(found), f"{found.mean():.2%}"])
    for kind, name, part in [
        ("blanks", "The note on blanks: 1,000 subjects, all assayed, 73% below the limit", 0.5),
        ("limits", "Raising the limits: 8 of them, given at random to 620 wells", 10),
    ]:
        found = replicated(args, other_judgement, (kind,), part)
        rows.append([name, 0, len(found), f"{found.mean():.2%}"])
    for kind, name, part in [
        ("plain", "The note on a hidden limit: 3,000 subjects, 30% below the stated limit", 1),
        ("small", "The same, with 600 subjects", 0.5),
        ("rounded", "The same, with values rounded to one decimal", 0.5),
        ("steep", "The same, with a coefficient of 2 in place of 0.5", 1),
        ("higher", "The same, with a limit that really is 1.5 times higher for cases", 0.2),
    ]:
        found = replicated(args, hidden_limit, (kind,), part)
        rows.append([name, 0, len(found), f"{found.mean():.2%}"])
    return pd.DataFrame(rows, columns=["Cohort", "Drift in SDs", "Replicates", "How often"])


def main():
    args = options(__doc__, replicates=1000)
    publish(args, "validation.md", "detection limits", limits_table(args))
    publish(args, "validation.md", "plates", plates_table(args))
    publish(args, "validation.md", "later cases", notes_table(args))


if __name__ == "__main__":
    main()
