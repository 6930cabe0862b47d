"""A model shows itself, as equations and as a picture."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from icformula import combinations as c
from tests import features
from tests.helpers import DESIGN, FORMULA


def model_with(*chosen):
    formula, table, design, keywords = features.arguments(chosen)
    return icf.Model(formula, table, design, **keywords), table


def test_the_equations_of_the_papers_model(cohort):
    lines = repr(icf.Model(FORMULA, cohort, DESIGN).equations()).splitlines()
    assert lines[0].endswith("λ(t) = λ_0(t) exp(β_1 X + β_2 Z)")
    assert lines[1].endswith(f"L < τ ≤ R in {np.isfinite(cohort.R).sum()} rows")
    assert lines[3].endswith("π = 0.2 for a non-case") and lines[-1].startswith("Update")


@pytest.mark.parametrize(
    ("feature", "text"),
    [
        (c.DEATH, "λ_3(t) = λ_03(t) exp(β_5 X + β_6 Z)"),
        (c.HISTORY, "β_3 drug(t)"),
        (c.OTHER_FAMILY, "F(t) / (1 - F(t)) = Λ_0(t)"),
        (c.OFFSET, "Z + known)"),
        (c.LATENT, "f(X = x | Z, Xstar)"),
        (features.STRATA, "s is the level of site"),
        (features.ENTRY, "τ > entry"),
    ],
)
def test_each_feature_is_in_the_equations(feature, text):
    equations = model_with(feature)[0].equations()
    assert text in repr(equations)
    assert equations.latex.count("{") == equations.latex.count("}")


def test_names_are_never_markup(cohort):
    table = cohort.rename(columns={"Z": "cost_$ 50% @home"})
    equations = icf.Model("Surv_ic(L, R) ~ `cost_$ 50% @home`", table).equations()
    assert "cost_$ 50% @home" in repr(equations)
    assert r"\text{cost}\_\$\text{ 50}\%\text{ @home}" in equations._repr_latex_()


def test_the_picture_has_the_subjects_own_times():
    model, table = model_with(c.DEATH, features.ENTRY)
    row = table[(table.R < 9) & table.died & (table.entry > 0) & (table.L > 1)].iloc[0]
    ax = model.plot_follow_up([row.name])
    spans = [collection.get_segments()[0][:, 0] for collection in ax.collections]
    assert_allclose(spans, [[row.entry, row.L], [row.L, row.R], [row.R, row.exit]])
    assert_allclose([line.get_xdata()[0] for line in ax.lines], [row.entry, row.exit])
    assert len(model.plot_follow_up().get_yticks()) == 30
    with pytest.raises(icf.ArgumentError, match="no row labelled 'nobody'"):
        model.plot_follow_up(["nobody"])
    plt.close("all")


def test_the_picture_marks_where_a_history_changes():
    formula, table, design, keywords = features.arguments([c.HISTORY])
    changes = keywords["history"].table.query("drug == 1").set_index("person").t
    person = int(np.flatnonzero(changes < table.L)[0])
    ax = icf.Model(formula, table, design, **keywords).plot_follow_up([person])
    assert_allclose(ax.lines[-1].get_xdata(), [changes[person]])
    plt.close("all")
