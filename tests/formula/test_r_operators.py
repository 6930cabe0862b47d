import numpy as np
import pytest

import icformula as icf
from tests.helpers import assert_same_fit, quick


@pytest.fixture
def data(cohort):
    return cohort.assign(code=cohort.index % 5, text=(cohort.index % 5).astype(str))


@pytest.mark.parametrize(
    ("in_r", "column"),
    [
        ("I(g %in% c('a', 'c'))", lambda d: d.g.isin(["a", "c"])),
        ("I(g %in% 'b')", lambda d: d.g == "b"),
        ("I(!g %in% c('a', 'c'))", lambda d: d.g.isin(["b", "d"])),
        ("I(code %in% 1:3)", lambda d: d.code.between(1, 3)),
        ("I(-code %in% -2:-1)", lambda d: d.code.between(1, 2)),
        ("I(code^2 %in% c(4, 9))", lambda d: d.code.between(2, 3)),
        ("I(code**2 %in% c(4, 9))", lambda d: d.code.between(2, 3)),
        ("I(Z * code %in% c(1, 2) + 1)", lambda d: d.Z * d.code.between(1, 2)),
        ("I((code + 1) %in% c(1, 2))", lambda d: d.code < 2),
        ("I(factor(code) %in% c('1', '4'))", lambda d: d.code.isin([1, 4])),
        ("I(code %in% c(0:1, 4))", lambda d: d.code.isin([0, 1, 4])),
        ("I(code %% 2 + code %/% 3)", lambda d: d.code % 2 + d.code // 3),
        ("I(!half)", lambda d: d.half == 0),
        ("I(!Z > 0)", lambda d: d.Z <= 0),
        ("I(!!half)", lambda d: d.half == 1),
        ("I(Z * !half)", lambda d: d.Z * (d.half == 0)),
        ("I(!half & Z > 0)", lambda d: (d.half == 0) & (d.Z > 0)),
        ("I(Z > 1 | g != 'a' & code <= 2)", lambda d: (d.Z > 1) | ((d.g != "a") & (d.code <= 2))),
        ("I(!(Z > 0 | half == 1))", lambda d: (d.Z <= 0) & (d.half == 0)),
        ("ifelse(!is.na(Z) & g %in% c('a', '!%in%'), Z, 0)", lambda d: d.Z * (d.g == "a")),
        (
            "ifelse(if_true=Z, if_false=0, condition=Z >= 0 & !half)",
            lambda d: d.Z.clip(0) * (1 - d.half),
        ),
        ("cut(code, c(0, 2, 4), include.lowest=TRUE, labels=FALSE)", lambda d: d.code > 2),
    ],
)
def test_operators_bind_as_in_r(data, in_r, column):
    expected = quick("Surv_ic(L, R) ~ X + v", data.assign(v=column(data) * 1.0))
    assert_same_fit(quick(f"Surv_ic(L, R) ~ X + {in_r}", data), expected)


def test_in_the_response(data):
    data["cause"] = np.where(np.isfinite(data.R), data.code, 9)
    fit = quick("Surv(L + 0.01, cause %in% 0:2) ~ Z", data, None)
    assert_same_fit(fit, quick("Surv(L + 0.01, cause < 3) ~ Z", data, None))
    with pytest.raises(icf.DataError, match="undecided"):
        quick(
            "Surv(L, cause %in% 0:2) ~ Z", data.assign(cause=data.cause.mask(data.code == 0)), None
        )


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("factor(half, labels=c('early', \"Crohn's\"))", ["Crohn's"]),
        ("factor(half, levels=c(1, 0), labels=c('late', 'early'))", ["early"]),
        ("factor(g, labels=c('x', 'y', 'x', 'z'))", ["y", "z"]),
        ("cut(Z, c(-Inf, -1, 1, Inf), labels=c('low', 'mid', 'high'))", ["mid", "high"]),
    ],
)
def test_labels_name_the_levels_also_on_new_data(data, term, levels, tmp_path):
    fit = quick(f"Surv_ic(L, R) ~ {term}", data, None)
    assert [name.rpartition("[T.")[2][:-1] for name in fit.coef.index] == levels
    fit.to_netcdf(tmp_path / "fit.nc")
    last = icf.open_fit(tmp_path / "fit.nc").predict(data[-1:], kind="linear")["estimate"]
    assert last.item() == fit.predict(data, kind="linear")["estimate"][-1]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("factor(g, labels=c('x', 'y'))", "give 4 labels, one for each of 'a', 'b'"),
        ("factor(g, levels=c('a', 'b'), labels=c('x', 'y'))", "the data have 'c', 'd'"),
        ("pspline(Z)", r"write rcs\(x, 4\)"),
        ("tt(Z)", "changes with time"),
        ("frailty(g)", r"cluster\(id\)"),
    ],
)
def test_refusals_give_the_cure(data, term, message):
    with pytest.raises(icf.FormulaError, match=message):
        quick(f"Surv_ic(L, R) ~ {term}", data, None)
