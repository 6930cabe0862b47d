"""A term means the same on new data as in the fit, or the prediction is refused."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import CUBIC, quick


def winsorise(x):
    return x.clip(upper=x.mean() + 10 * x.std())  # changes nothing in these data


def checked_log(x):
    if (x <= 0).any():
        raise ValueError("not positive")
    return np.log(x)


CONTEXT = {
    "pd": pd,
    "winsorise": winsorise,
    "checked_log": checked_log,
    "top": lambda x: x > np.quantile(np.asarray(x), 0.995),
    "bottom": lambda x: x < x.quantile(0.1),
    "middle": lambda x: (x > x.quantile(0.40)) & (x < x.quantile(0.45)),
    "within": lambda x, g: x - x.groupby(g, observed=True).transform("min"),
    "rescue": lambda x: np.log(x + 1) if x.min() <= 0 else np.log(x),
    "common": lambda g: g.map(g.value_counts()).astype(float) > 150,
    "one_by_one": lambda x: np.array([max(value, 0.0) for value in x]),
    "two_columns": lambda x: np.column_stack([x, np.abs(x)]),
    "label": lambda x: pd.Series(np.where(x > 0, "high", "low")),
}


@pytest.fixture
def data(cohort):
    return cohort.assign(
        W=np.exp(cohort.Z), g=cohort.g.mask(cohort.index % 8 == 3, "a"), code=cohort.index % 3
    )


def fit_to(term, data):
    return quick(f"Surv_ic(L, R) ~ Xstar + {term}", data, None, context=CONTEXT, baseline=CUBIC)


def reopen(fit, folder):
    fit.to_netcdf(folder / "fit.nc")
    return icf.open_fit(folder / "fit.nc", context=CONTEXT)


@pytest.mark.parametrize(
    "term",
    [
        "I(Z > Z.quantile(0.9))",
        "I(Z.rank())",
        "pd.qcut(Z, 4)",
        "pd.cut(Z, 3, labels=False)",
        "I(Z.cumsum())",
        "I(Z.shift(1).fillna(0))",
        "I(Z / len(Z))",
        "I(Z * (Z @ Z))",
        "I(Z.clip(upper=Z.quantile(0.999)))",
        "bs(Z.rank(), df=3)",
        "as.numeric(strata(g))",
        "winsorise(Z)",
        "top(Xstar * Z)",
        "bottom(Z)",
        "middle(Z)",
        "within(Z, g)",
        "rescue(W)",
        "common(g)",
        "C(g, contr.poly, levels=g.value_counts().index.tolist())",
        "strata(bottom(Z))",
        "offset(winsorise(Z))",
        "Z:bottom(Z)",
    ],
)
@pytest.mark.filterwarnings("ignore:The coefficient of")
def test_a_term_that_reads_other_rows_is_refused(data, term):
    fit = fit_to(term, data)
    for rows in (data[:1], data):
        with pytest.raises(icf.FormulaError, match="depends on the other rows"):
            fit.predict(rows, 0.5)
    with pytest.raises(icf.FormulaError, match="depends on the other rows"):
        fit.standardized_risk("Xstar", 0.5, [0], data=data)


@pytest.mark.parametrize("term", ["bottom(Z)", "top(Xstar * Z)", "winsorise(Z)", "within(Z, g)"])
@pytest.mark.filterwarnings("ignore:The coefficient of")
def test_an_old_file_that_calls_such_a_term_rowwise_is_not_believed(data, term, tmp_path):
    fit = fit_to(term, data)
    record = json.loads(fit.datatree.attrs["encoding"])
    del record["reading_other_rows"], record["dates"]
    fit.datatree.attrs["encoding"] = json.dumps(record | {"rowwise": True})
    opened = reopen(fit, tmp_path)
    assert opened.coef.equals(fit.coef)
    for row in range(5):
        with pytest.raises(icf.FormulaError, match="depends on the other rows"):
            opened.predict(data.iloc[[row]], 0.5)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("checked_log(W)", lambda d: d.Z),
        ("one_by_one(Z)", lambda d: d.Z.clip(0)),
        ("C(label(Z))", lambda d: d.Z > 0),
        ("relevel(label(Z), ref='low')", lambda d: d.Z > 0),
        ("C(label(Z), contr.sum, levels=['low', 'high'])", lambda d: d.Z > 0),
        ("C(one_by_one(code) > 1, [[1], [3]])", lambda d: d.code == 2),
        ("I(center(Z) + center(Z)^2)", lambda d: d.Z - d.Z.mean() + (d.Z - d.Z.mean()) ** 2),
        ("I(scale(Z) * scale(Z))", lambda d: (d.Z - d.Z.mean()) ** 2),
        ("I(g.isin(['a', 'b']))", lambda d: (d.g == "a") | (d.g == "b")),
        ("I(~code.isin(c(0, 2)))", lambda d: d.code == 1),
        ("I(g.str.upper().isin({'A'}))", lambda d: d.g == "a"),
        ("I(Z.between(0, 1).astype(int))", lambda d: (d.Z >= 0) & (d.Z <= 1)),
        ("I(Z.abs().clip(upper=1))", lambda d: np.minimum(abs(d.Z), 1)),
        ("I(code.map({0: 1, 1: 5, 2: 2}))", lambda d: np.array([1, 5, 2])[d.code]),
        ("I(Z.where(Z > 0, 0))", lambda d: np.maximum(d.Z, 0)),
    ],
)
def test_a_rowwise_term_predicts_as_its_column_does(data, term, values, tmp_path):
    data["column"] = values(data)
    expected = fit_to("column", data).predict(data[:3], 0.5)["estimate"]
    fit = fit_to(term, data)
    for own in (fit, reopen(fit, tmp_path)):
        assert_allclose(own.predict(data[:3], 0.5)["estimate"], expected, rtol=1e-6)
        assert_allclose(own.predict(data[2:3], 0.5)["estimate"], expected[2:], rtol=1e-6)


def test_a_rowwise_function_may_give_several_columns(data):
    expected = fit_to("Z + abs(Z)", data).predict(data[:1], 0.5)["estimate"]
    assert_allclose(fit_to("two_columns(Z)", data).predict(data[:1], 0.5)["estimate"], expected)


@pytest.mark.parametrize(
    "code",
    [
        "Z.to_csv('ran')",
        "Z.apply('to_csv', args=['ran'])",
        "Z.pipe(print)",
        "Z.isin.__self__",
        "Z.clip(0).values.tofile('ran')",
        "Z.clip(0, inplace=True)",
        "Z.astype('U999999999')",
        "Z.map('to_csv')",
        "Z.str.repeat(9)",
        "Z.dt.days.plot()",
        "Z.isin([open('ran', 'w')])",
        "I(np).where(Z)",
        "pd.isin(Z)",
    ],
)
def test_a_file_may_use_no_other_method(data, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = fit_to("Z", data)
    record = json.loads(fit.datatree.attrs["encoding"])
    record["offsets"] = [[code, "python"]]
    fit.datatree.attrs["encoding"] = json.dumps(record)
    with pytest.raises(icf.FormulaError, match="code from a file is not run"):
        reopen(fit, tmp_path).predict(data[:1], 0.5)
    assert not (tmp_path / "ran").exists()
