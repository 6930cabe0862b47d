"""A hazard that falls steeply before the first visit, while covariates change."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import assert_same_fit, quick
from tests.validation import changing

FORMULA = "Surv_ic(L, R) ~ drug + X"


def after_surgery(n, effect=0.7, jitter=0.5, shape=0.4):
    rng = np.random.default_rng(1)
    start, x = rng.exponential(4, n), rng.integers(0, 2, n)
    changes, predictors = np.column_stack([0 * start, start]), np.add.outer(0.4 * x, [0, effect])
    times = changing.event_times(rng, changes, predictors, 0.13, shape)
    table = pd.DataFrame({"id": range(n), "X": x, **changing.three_yearly(rng, times, jitter)})
    rows = {"id": np.repeat(table.id, 2), "t": changes.ravel(), "drug": np.tile([0, 1], n)}
    return table, icf.History(rows, "id", "t")


@pytest.mark.parametrize("jitter", [0.5, 0])
def test_the_effect_is_found(jitter):
    table, history = after_surgery(40_000, jitter=jitter)
    found = quick(FORMULA, table, None, history=history)
    with pytest.warns(icf.IcformulaWarning) as notes:
        stated = quick(FORMULA, table, None, history=history, baseline=icf.Bernstein(2))
    assert any("constant before the first visit" in str(note.message) for note in notes)
    assert stated.coef["drug"] < 0.7 - 3 * stated.se["drug"]
    assert abs(found.coef["drug"] - 0.7) < 2 * found.se["drug"]


def test_changes_without_an_effect_leave_the_baseline_alone():
    table, history = after_surgery(3000, effect=0)
    assert "from time 0" not in repr(quick(FORMULA, table, None, history=history))


def test_periods_alone_leave_the_baseline_alone():
    table, _ = after_surgery(3000)
    assert "from time 0" not in repr(quick("Surv_ic(L, R) ~ X:period(3, 6)", table, None))


def test_counts_are_those_of_the_expanded_table():
    table, history = after_surgery(2000)
    table["n"] = 1 + table.id % 3
    expanded = table.loc[table.index.repeat(table.n)]
    found = quick(FORMULA, table, None, history=history, frequency="n")
    assert "from time 0" in repr(found)
    assert_same_fit(found, quick(FORMULA, expanded, None, history=history), 1e-5)


@pytest.mark.parametrize("family", ["ph", "po"])
def test_an_expensive_history_is_drawn_saved_and_pooled(family, tmp_path):
    table, history = after_surgery(4000)
    table["sub"] = table.id % 3 == 0
    rows = history.table[(table["sub"] | np.isfinite(table.R)).to_numpy()[history.table.id]]
    history, design = icf.History(rows, "id", "t"), icf.CaseCohort(subcohort="sub")
    model = icf.Model(FORMULA, table, design, history=history, family=family)
    fit = model.fit(variance="sandwich")
    assert "from time 0" in repr(fit)
    assert_allclose(model.fit(200).se, fit.se, rtol=0.2)
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = icf.open_fit(tmp_path / "fit.nc")
    assert_allclose(opened.influence(data=(table, history)), fit.influence(data=table))
    person, other = (
        {"drug": 1, "X": 0},
        quick(
            FORMULA,
            table.assign(X=table.X.mask(table.id < 20, 0)),
            design,
            history=history,
            family=family,
        ),
    )
    assert_allclose(
        icf.pool([opened, other]).predict(person, [3, 6])["estimate"],
        fit.predict(person, [3, 6])["estimate"],
        rtol=0.02,
    )
