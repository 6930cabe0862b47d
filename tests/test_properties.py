"""Any table and formula gives a finite fit, or one of the package's own errors."""

import os
import warnings

import numpy as np
import pandas as pd
from hypothesis import event, given, settings
from hypothesis import strategies as st

import icformula as icf

TERMS = [
    *("X", "Z", "g", "flag", "X:Z", "X:g", "log(count + 1)", "I(Z^2)", "scale(X)", "factor(count)"),
    *("bs(Z, df=4)", "poly(X, 2)", "strata(flag)", "offset(0.1 * count)", "cluster(id)"),
]
WORKING = ["", "| aux(A)", "| aux(A * g)", "| working(A)", "| aux(A) | working(Z + count)"]
DESIGNS = [
    None,
    icf.CaseCohort(0.5, subcohort="subcohort"),
    icf.CaseCohort(subcohort="subcohort", expensive="X", strata="flag", sampling="fixed"),
    icf.CaseCohort(0.5, None, expensive="X"),
    icf.TwoPhase(strata="g", expensive="X"),
]
BASELINES = ["auto", icf.Bernstein(1), icf.Bernstein(12), icf.Spline(7)]
ODD_VALUES = [np.nan, np.inf, -1.0, 0.0, 1e-300, 1e12, 1e300, "n/a", None]


@st.composite
def tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n = draw(st.sampled_from([1, 4, 12, 40, 150, 150, 400]))
    x, z = rng.standard_normal((2, n))
    time = rng.exponential(size=n) / np.exp(draw(st.sampled_from([0, 1, 6])) * x)
    visit = rng.uniform(0.2, 1, n) if draw(st.booleans()) else np.full(n, 0.5)
    n_visits = draw(st.sampled_from([1, 2, 10]))
    passed = np.minimum(time // visit, n_visits)
    left, right = passed * visit, np.where(passed < n_visits, (passed + 1) * visit, np.inf)
    exact = np.isfinite(right) & (rng.random(n) < draw(st.sampled_from([0, 0, 0.3, 1])))
    columns = {"L": np.where(exact, time, left), "R": np.where(exact, time, right)}
    columns |= {"E": left * rng.random(n), "X": x, "Z": z * draw(st.sampled_from([1, 1e-9, 1e9]))}
    columns |= {"A": x + rng.standard_normal(n), "g": rng.choice(list("abc"), n, p=[0.6, 0.3, 0.1])}
    columns |= {"flag": rng.random(n) < 0.4, "count": rng.poisson(1, n), "id": np.arange(n)}
    table = pd.DataFrame(columns).assign(subcohort=rng.random(n) < 0.5)
    if draw(st.integers(0, 3)) == 0:
        name = draw(st.sampled_from(list(table.columns)))
        table[name] = [draw(st.sampled_from(ODD_VALUES)), *table[name][1:]]
    return table, table["subcohort"].eq(True).to_numpy() | np.isfinite(right)


@settings(max_examples=int(os.environ.get("ICFORMULA_EXAMPLES", 200)))
@given(
    tables(),
    st.sampled_from(["Surv_ic(L, R)", "Surv_ic(L, R, entry=E)"]),
    st.lists(st.sampled_from(TERMS), max_size=3, unique=True),
    st.sampled_from(WORKING),
    st.sampled_from(DESIGNS),
    st.sampled_from(BASELINES),
    st.sampled_from(["ph", "po", icf.Transformation(3)]),
    st.sampled_from(["sandwich", "bootstrap"]),
)
def test_a_finite_fit_or_our_own_error(
    drawn, response, terms, working, design, baseline, family, variance
):
    table, sampled = drawn
    if design is not None:
        table, terms = table.assign(X=table["X"].where(sampled)), ["X", *terms]
    formula = f"{response} ~ {' + '.join(terms) or 1} {working}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", icf.IcformulaWarning)
        try:
            model = icf.Model(
                formula, table, design, baseline=baseline, family=family, missing="drop"
            )
            fit = model.fit(20, variance=variance)
            risk = fit.predict(table[sampled].tail(1), 0.5, "risk").to_dataarray()
        except icf.IcformulaError as error:
            event(type(error).__name__)
            return
    event("fitted")
    assert np.isfinite(fit.estimates["estimate"]).all() and np.isfinite(fit.loglik)
    se, notes = fit.estimates["se"], " ".join(fit.notes)
    assert np.all(((se > 0) & (se < np.inf)) | (se.isnull() & ("withheld" in notes)))
    excused = "no upper limit" in notes or any("withheld" in str(own.message) for own in caught)
    assert np.all(((risk >= 0) & (risk <= 1)) | (risk.isnull() & excused)) and risk[0].notnull()
    assert repr(model) and repr(fit)
