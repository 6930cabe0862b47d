"""The benchmarks' data."""

import sys

import numpy as np
import pandas as pd

import icformula as icf
from tests.validation.common import SHARED

LARGE_DESIGN = icf.CaseCohort(0.05, subcohort="subcohort")


def paper_cohort():
    path = SHARED / "paper_cohort.csv"
    if path.exists():
        return pd.read_csv(path)
    print(f"{path.name} is not here, so a simulated cohort stands in.", file=sys.stderr)
    return icf.simulate().drop(columns="sampled").astype(float)


def biobank(n, n_terms, exact=False):
    """5% cases, six visits, a 5% subcohort; x0 is expensive. Or the same rows with exact times."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({f"x{k}": rng.standard_normal(n) for k in range(n_terms)})
    time = np.sqrt(rng.exponential(size=n) / np.exp(table.sum(axis=1) * 0.6 / np.sqrt(n_terms)))
    gap = np.quantile(time, 0.05) / 6 * rng.uniform(0.85, 1.15, n)
    passed = np.minimum(time // gap, 6)
    case = passed < 6
    if exact:
        return table.assign(time=np.minimum(time, 6 * gap), event=case.astype(int))
    table = table.assign(L=passed * gap, R=np.where(case, (passed + 1) * gap, np.inf))
    table = table.assign(
        proxy=table.x0 + 0.3 * rng.standard_normal(n), subcohort=rng.random(n) < 0.05
    )
    return table.assign(x0=table.x0.where(table.subcohort | case))


def biobank_formula(n_terms):
    return f"Surv_ic(L, R) ~ {' + '.join(f'x{k}' for k in range(n_terms))} | aux(proxy)"


def with_history(n, n_pieces, n_terms=5):
    """The biobank, where x1 and x2 drift at evenly spaced times within each subject's follow-up."""
    table, rng = biobank(n, n_terms).assign(id=np.arange(n)), np.random.default_rng(5)
    last_seen = np.where(np.isfinite(table.R), table.R, table.L)
    rows = table.loc[table.index.repeat(n_pieces), ["id", "x1", "x2"]].reset_index(drop=True)
    rows[["x1", "x2"]] += 0.3 * rng.standard_normal((len(rows), 2))
    return table, rows.assign(t=np.outer(last_seen, np.arange(n_pieces) / n_pieces).ravel())


def as_counting_rows(n, n_pieces, n_terms=5):
    """The same pieces for coxph, fully measured and with exact times."""
    exact, rows = biobank(n, n_terms, exact=True), with_history(n, n_pieces, n_terms)[1]
    own = exact.loc[rows.id].reset_index(drop=True).assign(x1=rows.x1, x2=rows.x2)
    step = rows.index % n_pieces
    own = own.assign(start=own.time * step / n_pieces, stop=own.time * (step + 1) / n_pieces)
    return own.assign(event=own.event * (step == n_pieces - 1)).drop(columns="time")


def proteome(n, n_markers):
    """The markers are measured in the sample, and each has a real effect through x0."""
    table = biobank(n, 4)
    noise = np.random.default_rng(1).standard_normal((n_markers, n))
    noise += 0.2 * table.x0.to_numpy()
    markers = pd.DataFrame(noise.T, columns=[f"protein{k}" for k in range(n_markers)], copy=False)
    return pd.concat([table, markers], axis=1), list(markers.columns)


def long_table(n=1_000_000):
    """Ten columns: an ID, two of text, and seven of numbers, one of them mostly missing."""
    rng = np.random.default_rng(2)
    return biobank(n, 3).assign(
        subcohort=lambda table: table.subcohort.astype(int),
        id=np.arange(n),
        sex=rng.choice(["female", "male"], n),
        site=rng.choice(["Leeds", "York", "Bath"], n),
    )


def write_text_ids(path):
    table = long_table()
    ids = np.random.default_rng(4).permutation(len(table))
    table.assign(id=[f"P{number:07}" for number in ids]).to_csv(path, index=False)


def write_wide_table(path, n=5000):
    values = np.random.default_rng(3).standard_normal((n, n))
    header = ",".join(f"protein{k}" for k in range(n))
    np.savetxt(path, values, fmt="%.6g", delimiter=",", header=header, comments="")


TEXT_FILES = {
    "1,000,000 by 10": lambda path: long_table().to_csv(path, index=False),
    "1,000,000 by 10, text IDs": write_text_ids,
    "5,000 by 5,000": write_wide_table,
}


def nested_biobank(n):
    """About 2% cases by age, each with a control of its sex and within 2 of its BMI."""
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, n))
    bmi, sex, entry = rng.normal(27, 4, n), rng.integers(0, 2, n), rng.uniform(40, 70, n)
    onset = rng.exponential(550 / np.exp(0.4 * x + 0.05 * (bmi - 27)))
    end = entry + np.minimum(onset, 10)
    sampled, cases = onset < 10, np.flatnonzero(onset < 10)
    waiting = cases
    for _ in range(300):  # each case takes the first random subject who is eligible
        tried, case = rng.integers(n, size=(len(waiting), 200)), waiting[:, None]
        fits = (entry[tried] < end[case]) & (end[tried] > end[case]) & (sex[tried] == sex[case])
        fits &= np.abs(bmi[tried] - bmi[case]) <= 2
        sampled[tried[np.arange(len(tried)), fits.argmax(axis=1)][fits.any(axis=1)]] = True
        waiting = waiting[~fits.any(axis=1)]
    columns = {"X": np.where(sampled, x, np.nan), "Xstar": x + noise, "bmi": bmi, "sex": sex}
    table = pd.DataFrame(columns | {"entry": entry, "exit": end, "event": onset < 10})
    return table, icf.NestedCaseControl(match="sex", caliper={"bmi": 2})
