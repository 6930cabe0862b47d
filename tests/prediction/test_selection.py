"""select and Signature."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize

import icformula as icf
from icformula.cli import main
from icformula.prediction.tuning import Selection
from tests.helpers import CUBIC, plain_loglik, support_of
from tests.validation.prediction import DESIGN, cohort, proteome, sampled

FORMULA, HERE = "Surv_ic(L, R) ~ Z + markers", Path(__file__).parent
TABLE, NAMES = proteome(1200, 20, 0.25, seed=1)
MEASURED = TABLE.dropna()


def select(table=TABLE, formula=FORMULA, design=DESIGN, **options):
    return icf.select(formula, table, design, **{"markers": NAMES, "folds": 3, **options})


@pytest.fixture(scope="module")
def signature():
    return select()


@pytest.mark.parametrize("l1_ratio", [0.5, 0])
def test_against_scipy_on_the_weighted_interval_likelihood(l1_ratio):
    names, penalty = NAMES[:6], 0.015
    found = select(markers=names, l1_ratio=l1_ratio, penalty=penalty, baseline=CUBIC, folds=2)
    w = icf.Model("Surv_ic(L, R) ~ m0", TABLE, DESIGN).weights[MEASURED.index].to_numpy()
    sd = np.sqrt(np.diag(np.cov(MEASURED[names].T, aweights=w, ddof=0)))
    x, support = np.column_stack([MEASURED.Z, MEASURED[names] / sd]), support_of(TABLE.L, TABLE.R)

    def cost(p):  # a marker's coefficient is the difference of two positive numbers
        b = p[1:7] - p[7:13]
        loglik = plain_loglik(
            np.r_[p[0], b, p[13:]], MEASURED.L.values, MEASURED.R.values, x, w, support
        )
        return -loglik + w.sum() * penalty * (l1_ratio * p[1:13].sum() + (1 - l1_ratio) * b @ b / 2)

    bounds = [(-2, 2)] + [(0, 2)] * 12 + [(1e-9, 2)] * 4
    p = optimize.minimize(cost, np.full(17, 0.03), method="SLSQP", bounds=bounds, tol=1e-10).x
    assert_allclose(found.coef, np.r_[p[0], (p[1:7] - p[7:13]) / sd], atol=2e-4)
    assert (found.coef == 0).any() == (l1_ratio > 0)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_exact_times_against_glmnet(tmp_path):
    table, names = proteome(1500, 60, 0.25, seed=2, q_s=1)
    formula, near_breslow = "Surv(time, event) ~ Z + markers", icf.Spline(df=20)
    found = select(table, formula, None, markers=names, baseline=near_breslow, penalty=0.015)
    table.assign(w=1, event=1 * table.event)[["time", "event", "w", "Z", *names]].to_csv(
        tmp_path / "t.csv", index=False
    )
    command = [
        "Rscript",
        HERE / "glmnet.R",
        tmp_path / "t.csv",
        "6",
        "1",
        str(found.penalty * 60 / 61),
    ]
    if (done := subprocess.run(command, capture_output=True, text=True)).returncode == 3:
        pytest.skip("glmnet is not installed")
    coefficients, risks = np.split(np.array(done.stdout.split(), dtype=float), [61])
    ours = found.predict(table[:50], 6, "risk")["estimate"][:, 0]
    assert np.array_equal(found.coef != 0, coefficients != 0)
    assert_allclose(found.coef, coefficients, atol=0.002)
    assert_allclose(ours, risks, rtol=0.04)


def test_what_a_signature_shows(signature):
    table = signature.summary()
    assert list(table.columns) == ["coef", "per_sd", "frequency"]
    assert list(signature.coef.index) == ["Z", *NAMES]
    assert (signature.coef[NAMES[::2]] > 0).sum() >= 8
    assert signature.frequency[NAMES[::2]].mean() > signature.frequency[NAMES[1::2]].mean()
    assert signature.path["held_out_loglik"].idxmax() == signature.penalty
    linear = signature.predict(MEASURED, kind="linear")
    assert list(linear) == ["estimate"]
    assert_allclose(linear["estimate"], MEASURED[signature.coef.index] @ signature.coef)
    left, _ = signature.plot()
    assert left.get_legend().get_texts()[0].get_text() == table.index[1]
    plt.close("all")


def test_neither_units_nor_the_order_of_rows_matter(signature):
    other = TABLE.assign(m0=1000 * TABLE.m0 + 50, L=365 * TABLE.L, R=365 * TABLE.R)
    found = select(other.sample(frac=1, random_state=0).set_axis([0] * len(other)))
    assert_allclose(
        found.summary()[["per_sd", "frequency"]],
        signature.summary()[["per_sd", "frequency"]],
        atol=1e-4,
    )


def test_a_gap_gets_the_weighted_mean():
    gaps = TABLE.assign(m0=TABLE.m0.mask(TABLE.index % 9 == 0))
    known, weights = gaps.m0.notna(), icf.Model("Surv_ic(L, R) ~ m1", TABLE, DESIGN).weights
    found, mean = select(gaps, penalty=0.01), np.average(gaps.m0[known], weights=weights[known])
    rows = gaps.loc[MEASURED.index]
    xr.testing.assert_allclose(found.predict(rows, 5), found.predict(rows.fillna({"m0": mean}), 5))
    with pytest.warns(icf.IcformulaWarning, match="lack 'm0'"):
        found.predict(rows.assign(m0=np.nan), 5)
    with pytest.raises(icf.DataError, match="no column 'm0'"):
        found.predict(rows.drop(columns="m0"), 5)


def test_more_markers_than_subjects_and_no_clinical_term():
    table, names = proteome(500, 400, 0, seed=3)
    table["m7"] += 2 * table.event
    found = select(table, "Surv_ic(L, R) ~ markers", markers=names)
    assert table.m0.count() < 200 and found.summary().index[0] == "m7"


def test_cross_validation_repeats_the_selection_without_the_held_out_fold(monkeypatch):
    table, names = proteome(1200, 200, 0, seed=4)
    found, sizes, original = (
        select(table, markers=names, penalty=0.012, folds=2),
        [],
        Selection.select,
    )

    def counting(self, people, rows, progress):
        sizes.append(len(rows))
        return original(self, people, rows, progress)

    monkeypatch.setattr(Selection, "select", counting)
    clinical = icf.Model("Surv_ic(L, R) ~ Z", table).fit(variance="sandwich")
    apparent, honest = (
        result.summary().loc["gain in concordance", "estimate"]
        for result in (
            found.validate(table, DESIGN, versus=clinical),
            found.cross_validate(folds=3),
        )
    )
    assert apparent > 0.1 and honest < 0 and sum(sizes) == 2 * table.m0.count()


def test_with_death_the_markers_act_on_the_event():
    table = sampled(cohort("death between visits", 800, 1))
    response = "Surv_ic(L, R, exit=exit, died=died)"
    found = select(
        table, f"{response} ~ Z + markers", markers=["X"], penalty=1e-7, folds=2, baseline=CUBIC
    )
    model = icf.Model(f"{response} ~ Z + X | death(Z)", table, DESIGN, baseline=CUBIC)
    free = model.fit(variance="sandwich").estimates["estimate"].sel(estimator="ipw").to_series()
    assert_allclose(found.coef[free.index], free, atol=2e-3)


def test_it_reopens_with_the_same_predictions(signature, tmp_path, capsys):
    signature.to_netcdf(path := tmp_path / "signature.nc")
    opened, panel = icf.open_fit(path), MEASURED[signature.summary().index]
    assert isinstance(opened, icf.Signature) and repr(opened) == repr(signature)
    xr.testing.assert_identical(opened.predict(panel, [3, 6]), signature.predict(MEASURED, [3, 6]))
    assert (
        opened.validate(TABLE, DESIGN, 6)
        .summary()
        .equals(signature.validate(TABLE, DESIGN, 6).summary())
    )
    with pytest.raises(icf.UnavailableError, match=r"Call select\(\) again"):
        opened.cross_validate(6)
    assert main(["summary", str(path)]) != 0 and "is a signature" in capsys.readouterr().err

    tree = opened._stored.tree
    assert tree["estimates"]["se"].isnull().all()
    tree["markers"].attrs["format_version"] = 2
    tree.to_netcdf(path)
    with pytest.raises(icf.FileError, match="upgrade"):
        icf.open_fit(path)


def test_the_sample_file_opens():
    """It was written once, and must never be written again."""
    saved = json.loads((HERE / "signature-1.json").read_text())
    found = icf.open_fit(HERE / "signature-1.nc").predict(saved["rows"], saved["times"], "risk")
    assert_allclose(found["estimate"], saved["risks"], rtol=1e-10)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formula": "Surv_ic(L, R) ~ Z"}, "as a term by itself"),
        ({"formula": "Surv_ic(L, R) ~ Z * markers"}, "as a term by itself"),
        ({"formula": "Surv_ic(L, R) ~ m1 + markers"}, "'m1' is among the markers"),
        ({"markers": ["m1", "L"]}, "'L' is among the markers"),
        ({"markers": ["m1", "m1"]}, "more than once"),
        ({"markers": ["m1", "M2"]}, "Did you mean 'm2'"),
        ({"design": None}, "pass its design"),
        ({"penalty": "lasso"}, "give l1_ratio="),
        ({"l1_ratio": 2}, "l1_ratio runs from"),
        ({"table": TABLE.assign(m3=TABLE.m3.mask(TABLE.m3 < -2, -np.inf))}, "'m3' is infinite"),
        ({"table": TABLE.assign(m3=TABLE.m3.astype(object).mask(TABLE.m3 < -2, "<LOD"))}, "<LOD"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(icf.IcformulaError, match=words):
        select(**options)


def test_a_cheap_marker_does_not_hide_who_was_sampled():
    table = TABLE.assign(m1=TABLE.Z**2, sampled=TABLE.m0.notna())
    with pytest.raises(icf.DataError, match=r"depend on the outcome.*sampled="):
        select(table, design=icf.CaseCohort(q_s=0.15))
    assert select(table, design=icf.CaseCohort(q_s=0.15, sampled="sampled"), penalty=0.02)


def test_notes_on_codes_and_on_constant_markers():
    table = TABLE.assign(m1=TABLE.m1.mask(TABLE.m1 > 2, -999), m2=0 * TABLE.m2, m3=np.nan)
    with pytest.warns(icf.IcformulaWarning):
        found = select(table, penalty=0.02)
    notes = {note.code: note.terms for note in found.notes}
    assert notes == {"suspect_value": ("m1",), "constant_markers": ("m2", "m3")}
    assert not found.coef[["m2", "m3"]].any()


def test_without_scikit_learn_only_select_fails(monkeypatch, signature):
    monkeypatch.setitem(sys.modules, "sklearn.linear_model", None)
    with pytest.raises(icf.IcformulaError, match=r"icformula\[select\]"):
        select()
    assert isinstance(signature.validate(TABLE, DESIGN, 6).summary(), pd.DataFrame)
