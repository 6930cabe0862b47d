import re

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import DESIGN, FORMULA, assert_same_fit, quick

MANY = [f"v{k}" for k in range(20)]
SAMPLE_SD = pytest.mark.filterwarnings("ignore:.*that of the unweighted sample")


def working_terms(right_side, data):
    return quick(f"Surv_ic(L, R) ~ {right_side}", data).update["working_term"].values.tolist()


@pytest.mark.parametrize(
    ("right_side", "expected"),
    [
        ("X * Z", ["Z"]),
        ("X + Z | aux(Xstar + half)", ["Z", "Xstar", "half"]),
        ("X + Z | aux(Xstar, half)", ["Z", "Xstar", "half"]),
        ("X + Z | aux(Xstar * Z)", ["Z", "Xstar", "Xstar:Z"]),
        ("X * Z + I(X**2) | aux(X=Xstar)", ["Xstar", "Z", "I(Xstar ** 2)", "Xstar:Z"]),
        ("X + Z | aux(half, X=Xstar)", ["Xstar", "Z", "half"]),
        ("I(X**2) | aux(X=Xstar + 1)", ["I((Xstar + 1) ** 2)"]),
        ("X + Z | working(Xstar * half)", ["Xstar", "half", "Xstar:half"]),
        ("X + Z | aux(Xstar) | working(half)", ["1: Z", "1: Xstar", "2: half"]),
    ],
)
def test_working_models(cohort, right_side, expected):
    assert working_terms(right_side, cohort) == expected


@pytest.mark.parametrize(
    "terms",
    [
        "X + g",
        "X * g + Z",
        "X + C(g, contr.sum) + C(half)",
        "X + C(g, contr.treatment('c')) + g:Z",
        "(X + Z + half)**2 - X:Z",
        "bs(X, df=4) + poly(Z, 2)",
        "scale(X) + center(Z) + np.exp(Xstar) + {Z * Xstar}",
        "X + cr(Z, df=3, constraints='center')",
    ],
)
@SAMPLE_SD
@pytest.mark.filterwarnings("ignore:.*cases outside the subcohort")  # by chance, in a cheap column
def test_columns_are_formulaics(cohort, terms):
    sample = cohort[cohort.sampled]
    expected = formulaic.model_matrix(terms, sample).drop(columns="Intercept")
    fit = quick(f"Surv_ic(L, R) ~ {terms} | working(Xstar)", cohort, baseline=icf.Bernstein(3))
    assert fit.coef.index.tolist() == expected.columns.tolist()
    plain = cohort.join(
        pd.DataFrame(expected).set_axis([f"v{k}" for k in range(expected.shape[1])], axis=1)
    )
    names = " + ".join(plain.columns[cohort.shape[1] :])
    assert_same_fit(
        fit, quick(f"Surv_ic(L, R) ~ {names} | working(Xstar)", plain, baseline=icf.Bernstein(3))
    )


@pytest.mark.parametrize("terms", ["0 + g + X", "g + X - 1", "1 + g + X"])
def test_factors_keep_their_reference_level(cohort, terms):
    fit = quick(f"Surv_ic(L, R) ~ {terms}", cohort)
    assert fit.coef.index.tolist() == ["g[T.b]", "g[T.c]", "g[T.d]", "X"]


@pytest.mark.parametrize(
    ("in_r", "in_python"),
    [
        ("factor(half)", "C(half)"),
        ("as.factor(g)", "g"),
        ("relevel(factor(g), ref = 'c')", "C(g, contr.treatment('c'))"),
        ("factor(g, levels = c('d', 'c', 'b', 'a'))", "C(g, levels=['d', 'c', 'b', 'a'])"),
        ("I(Z^2)", "I(Z * Z)"),
        ("I(1 + Z^2 * 3)", "I(1 + 3 * Z * Z)"),
        ("(Z + half)^2", "Z * half"),
        ("log(body.mass) + sqrt(body.mass)", "I(Z / 3) + np.exp(Z / 6)"),
        ("body.mass", "np.exp(Z / 3)"),
        ("poly(Z, 2, raw = TRUE)", "Z + I(Z**2)"),
        ("cut(Z, c(-Inf, 0, Inf))", "I(Z > 0)"),
        ("ifelse(Z > 0, Z, 0)", "pmax(Z, 0)"),
        ("as.numeric(g == 'a')", "I(g == 'a')"),
        ("I(count^3)", "I((count / 1)**3)"),
        ("ifelse(~(Z > 0), Z, 0)", "pmin(Z, 0)"),
        ("scale(`CD4+`) + scale(`CD4-`)", "scale(Z) + scale(Xstar)"),
        ("I(scale(`CD4+`) * scale(`CD4-`))", "I(scale(Z) * scale(Xstar))"),
        ("Q('CD4+')", "Z"),
        ("ifelse(~late, Z, 0)", "I((1 - half) * Z)"),
        (
            "I((Z > 0) + (Xstar > 0) + (g == 'a'))",
            "I(1 * (Z > 0) + 1 * (Xstar > 0) + 1 * (g == 'a'))",
        ),
        ("I((half + 1)^-1)", "I(1 / (half + 1))"),
        ("log(body.mass, 2)", "log2(body.mass)"),
        ("ifelse(Z > 0, 'old', 'young')", "I(Z <= 0)"),
        ("factor(np.where(Z > 0, 'old', 'young'))", "I(Z <= 0)"),
        ("as.numeric(cut(Z, c(-9, -1, 1, 9)))", "I(1 * (Z > -1) + (Z > 1))"),
        ("Z:strata(half)", "strata(half) + Z:C(half)"),
        ("exp10(Z / 4)", "I(10 ** (Z / 4))"),
        ("I(high + late)", "I(1 * (Z > 0) + half)"),
    ],
)
@SAMPLE_SD
def test_r_spellings(cohort, in_r, in_python):
    cohort["CD4+"], cohort["CD4-"], cohort["count"] = (
        cohort.Z,
        99 * cohort.Xstar,
        cohort.index * 4000,
    )
    data = cohort.assign(
        **{"body.mass": np.exp(cohort.Z / 3)}, high=cohort.Z > 0, late=cohort.half == 1
    )
    assert_same_fit(*(quick(f"Surv_ic(L, R) ~ X + {terms}", data) for terms in (in_r, in_python)))


def test_ns_spans_the_natural_splines_on_rs_knots(cohort):
    knots = np.quantile(cohort.Z, [0, 1 / 3, 2 / 3, 1])

    def bend(k):
        cubes = np.maximum(cohort.Z - knots[k], 0) ** 3 - np.maximum(cohort.Z - knots[3], 0) ** 3
        return cubes / (knots[3] - knots[k])

    data = cohort.assign(a=bend(0) - bend(2), b=bend(1) - bend(2))
    expected = quick("Surv_ic(L, R) ~ Z + a + b", data, None).loglik
    assert quick("Surv_ic(L, R) ~ splines::ns(Z, df = 3)", data, None).loglik == pytest.approx(
        expected
    )


def test_awkward_column_names(cohort):
    names = {
        "L": "last neg.",
        "R": "t.right",
        "X": "HDL (mg/dL)",
        "Z": "a|b~c",
        "Xstar": "proxy, 1",
    }
    formula = (
        "Surv_ic(`last neg.`, t.right) ~ I(`HDL (mg/dL)`) + `a|b~c` | aux(`HDL (mg/dL)`=`proxy, 1`)"
    )
    assert_same_fit(quick(formula, cohort.rename(columns=names)), quick(FORMULA, cohort))


def test_a_dot_is_every_other_covariate(cohort):
    data = cohort[["L", "R", "X", "Z", "Xstar", "subcohort"]]
    assert_same_fit(quick("Surv_ic(L, R) ~ . | aux(Xstar)", data), quick(FORMULA, data))


def test_a_dot_leaves_out_row_names_and_special_columns(cohort):
    data = cohort[["L", "R", "Z", "g", "half"]].assign(id=cohort.index, row_name=cohort.index)
    fit = quick("Surv_ic(L, R) ~ . + strata(g) + offset(half) + cluster(id)", data, None)
    assert fit.coef.index.tolist() == ["Z"]


def test_the_callers_functions_and_constants(cohort):
    def doubled(values):
        return 2 * values

    shift = 3  # noqa: F841
    fit = icf.Model(
        "Surv_ic(L, R) ~ doubled(X) + np.subtract(Z, shift) | aux(Xstar)", cohort, DESIGN
    )
    assert_allclose(fit.fit(variance="sandwich").coef * [2, 1], quick(FORMULA, cohort).coef)


@SAMPLE_SD
def test_transforms_are_learnt_on_the_sample_and_on_the_cohort(cohort):
    fit, plain = (
        quick("Surv_ic(L, R) ~ scale(X) + Z | aux(scale(Xstar))", cohort),
        quick(FORMULA, cohort),
    )
    assert_allclose(fit.coef, plain.coef * [cohort.X.std(), 1])
    for name in ("working_sample", "working_cohort"):
        assert_allclose(fit.update[name], plain.update[name] * [1, cohort.Xstar.std()])


def test_strata_interactions_equal_separate_fits(cohort):
    baseline = icf.Bernstein(3, support=(0, 1.2))
    joint = quick("Surv_ic(L, R) ~ strata(half) + Z:strata(half)", cohort, None, baseline=baseline)
    apart = [
        quick("Surv_ic(L, R) ~ Z", own, None, baseline=baseline)
        for _, own in cohort.groupby("half")
    ]
    assert_allclose(joint.coef, [fit.coef["Z"] for fit in apart], rtol=1e-6)
    assert joint.loglik == pytest.approx(sum(fit.loglik for fit in apart))
    crossed = quick("Surv_ic(L, R) ~ strata(half) * g", cohort, None, baseline=baseline)
    assert len(crossed.coef) == 6


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv_ic(L, R)", "needs one ~"),
        ("L ~ X", "must be Surv_ic"),
        ("Surv_ic(L) ~ X", r"Write Surv_ic\(L, R\)"),
        ("Surv_ic(L, R, start=L) ~ X", "entry=E"),
        ("Surv(L, R, type='mstate') ~ X", "type must be one of"),
        ("Surv_ic(L, R) ~ X + (Z", "do not pair up"),
        ("Surv_ic(L, R) ~ X Z", "Cannot read the terms"),
        ("Surv_ic(L, R) ~ X | Xstar", r"comes one aux\(...\)"),
        ("Surv_ic(L, R) ~ X | aux(Z) + aux(Xstar)", "comes one aux"),
        ("Surv_ic(L, R) ~ X + aux(Xstar)", "go after a bar"),
        ("Surv_ic(L, R) ~ X | aux(x=Xstar)", "Did you mean 'X'"),
        ("Surv_ic(L, R) ~ X | working(X + Z)", "'X', which is expensive"),
        ("Surv_ic(L, R) ~ X | working(Z + cluster(g))", "belongs in the target"),
        ("Surv_ic(L, R) ~ X + lg(Z)", "Did you mean '(log|lag)'"),
        ("Surv_ic(L, R) ~ X + I(Z > 0 && half)", "write & and"),
        ("Surv_ic(L, R) ~ X + relevel(factor(half), ref=2)", "in quotes"),
        ("Surv_ic(L, R) ~ X + as.numeric(factor(half))", "categorical in the table"),
        ("Surv_ic(L, R) ~ X | working(.)", "only in the target"),
        ("Surv_ic(L, R) ~ X + Z:offset(half)", "cannot interact"),
        ("Surv_ic(L, R) ~ X + bs(Z, df=100000)", "the limit is 200"),
        ("Surv_ic(L, R) ~ X + np.where(Z > 0, 'hi', 'lo')", "gives text"),
        ("Surv_ic(L, R) ~ X + log(g)", "Cannot build"),
    ],
)
def test_bad_formulas(cohort, formula, message):
    with pytest.raises(icf.FormulaError, match=message):
        icf.Model(formula, cohort, DESIGN)


@pytest.mark.parametrize(
    "terms", ["X + xstar", "X + log(Xstr)", "X | aux(Xsta)", "X + strata(Xstarr)"]
)
def test_a_misspelt_column_suggests_the_nearest(cohort, terms):
    with pytest.raises(icf.DataError, match="Did you mean 'Xstar'"):
        icf.Model(f"Surv_ic(L, R) ~ {terms}", cohort, DESIGN)


def test_a_vector_outside_the_table_is_refused(cohort):
    with pytest.raises(icf.FormulaError, match="Add it to the table"):
        quick("Surv_ic(L, R) ~ X + I(w)", cohort, context={"w": np.ones(len(cohort))})


def test_a_misnamed_header_is_not_blamed_on_aux(cohort):
    with pytest.raises(icf.DataError, match=r"no column 'crp'.*Did you mean 'CRP'"):
        quick("Surv_ic(L, R) ~ log(crp) | aux(crp=Xstar)", cohort.rename(columns={"X": "CRP"}))


def test_q_works_wherever_a_column_does(cohort):
    data = cohort.assign(id=cohort.index)
    formula = "Surv_ic(Q('L'), R) ~ X + Z + offset(Q(\"half\")) + strata(Q('g')) + cluster(Q('id'))"
    expected = quick("Surv_ic(L, R) ~ X + Z + offset(half) + strata(g)", data)
    assert_same_fit(quick(formula, data), expected)


@pytest.mark.parametrize(
    "terms",
    [
        *("bs(Z, df=K)", "bs(Z, K)", "bs(Z, degree=10**5)", "poly(Z, K)", "ns(Z, df=K)"),
        *("cr(Z, knots=np.linspace(-1, 1, K))", "hashed(g, levels=K)", "C(half, levels=range(K))"),
        *("cut(Z, np.linspace(-9, 9, K))", "offset(poly(Z, K))"),
        " * ".join(MANY),
        f"({' + '.join(MANY)})^20",
        f"({' + '.join(MANY)})**1000000000",
        ":".join([f"({' + '.join(MANY)})"] * 8),
        ":".join(f"C({name})" for name in MANY),
        " / ".join(f"C({name})" for name in MANY),
    ],
    ids=lambda terms: terms[:30],
)
def test_huge_expansions_are_refused_before_they_are_made(cohort, terms):
    data = cohort.assign(**dict.fromkeys(MANY, cohort.half))
    with pytest.raises(icf.IcformulaError, match=r"limits? (is|are)"):
        quick(f"Surv_ic(L, R) ~ {terms}", data, None, context={"K": 100_000})


def test_a_high_power_of_few_terms_is_their_product(cohort):
    assert_same_fit(*(quick(f"Surv_ic(L, R) ~ {t}", cohort) for t in ("(X + Z)^99", "X * Z")))


@pytest.mark.parametrize(
    ("terms", "note"),
    [
        ("scale(X)", "standard deviation is that of the unweighted sample"),
        ("X + standardize(Xstar)", "standard deviation is that of the unweighted sample"),
        ("center(X) * half", r"In 'center\(X\)', any mean"),
        ("I(X / X.std())", "any mean, quantile or rank"),
        ("X + Xstar %in% half", r"R would have 'X \+ Z \+ Xstar:half'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*have no calibrated test")
def test_terms_that_may_be_misread_get_a_note(cohort, terms, note):
    formula = f"Surv_ic(L, R) ~ {terms} + Z"
    assert "Note:" in repr(icf.Model(formula, cohort, DESIGN))
    with pytest.warns(icf.IcformulaWarning, match=note):
        quick(formula, cohort)
    with pytest.warns(icf.IcformulaWarning, match=note.replace("X", "X?(marker)?")):
        icf.scan(re.sub(r"\bX\b", "marker", formula), cohort, DESIGN, markers=["X"])


@pytest.mark.parametrize(
    ("terms", "design"),
    [
        ("scale(Z)", None),
        ("center(X) + Z | aux(scale(Xstar))", DESIGN),
        ("scale(X, center=1, scale=2) + Z", DESIGN),
        ("X + half + Z %in% half", DESIGN),
    ],
)
def test_their_harmless_forms_get_none(cohort, terms, design):
    assert quick(f"Surv_ic(L, R) ~ {terms}", cohort, design).notes == []
