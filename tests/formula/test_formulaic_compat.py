"""What the package assumes about formulaic's insides. Run these first after upgrading it."""

import re
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS, C, hashed, scale
from numpy.testing import assert_allclose

import icformula as icf
from icformula.formula import formulaic_compat as compat
from icformula.formula.execution import run

TABLE = pd.DataFrame({"x": [1.0, 2.0, 4.0, 8.0], "g": pd.Categorical(list("abca"))})


@pytest.mark.parametrize(
    "text",
    [
        "a * b * c - a:c",
        "(a + b + c + d)^3",
        "(b + a:c + d)**5",
        "(a + b) * (b + c) : log(d)",
        "a / (b + c)",
        "a %in% b",
        "(a + b)^1",
    ],
)
def test_bounded_operators_give_formulaics_terms_in_its_order(text):
    expected = DefaultFormulaParser(include_intercept=False).get_terms(text).root
    found = [[text for text, _ in term] for term in compat.expand_terms(text, None)]
    assert found == [[factor.expr for factor in term.factors] for term in expected]


def test_the_operators_are_replaced_and_the_dot_is_given():
    with pytest.raises(icf.FormulaError, match="more than 4,000 terms"):
        compat.expand_terms(".^2", [f"v{k}" for k in range(100)])
    assert compat.expand_terms("a %in% b", None, True) == [[("a", "lookup"), ("b", "lookup")]]


def test_what_a_factor_carries():
    assert compat.listed_levels(C(TABLE.g, levels=["c", "b"])) == ["c", "b"]
    for values in (C(TABLE.g), hashed(TABLE.g, 3), TABLE.g):
        assert compat.listed_levels(values) is None
    assert compat.is_marked_as_factor(C(TABLE.g)) and not compat.is_marked_as_factor(TABLE.g)
    assert type(compat.unwrap(C(C(TABLE.g)))) is pd.Series


def test_a_stateful_transform_learns_once_and_q_finds_columns():
    assert compat.is_stateful(scale) and not compat.is_stateful(np.log)
    transform = compat.with_state(scale, {}, {}, {})
    assert_allclose(transform(TABLE.x)[:1], transform(TABLE.x[:1]))
    column = TABLE.x
    assert compat.with_state(TRANSFORMS["Q"], {}, {"a b": column}, {})("a b") is column


def test_state_is_kept_under_formulaics_keys():
    state, code = {}, "I(scale(x) * center(np.log(x)))"
    run(code, TABLE, {}, state)
    assert state == formulaic.model_matrix(code, TABLE).model_spec.transform_state


def test_the_materializer_calls_each_step():
    class Recorder:
        def __init__(self):
            self.factors, self.columns = {}, []

        def evaluate(self, code):
            return TABLE.x * 10

        def check_factor(self, text, values, categorical):
            self.factors[text] = categorical

        def count_columns(self, number):
            self.columns.append(number)

    steps, terms = Recorder(), [[("1", "literal")], [("g", "lookup")], [("f(x)", "python")]]
    matrix, names, levels = compat.materialize(terms, TABLE, {"g": ["c", "b", "a"]}, steps)
    assert names == [["Intercept"], ["g[T.b]", "g[T.a]"], ["f(x)"]]
    assert_allclose(matrix[:, 2:].T, [[1, 0, 0, 1], [10, 20, 40, 80]])
    assert levels == {"g": ["c", "b", "a"]} and steps.columns[-2:] == [2, 1]
    assert steps.factors == {"1": False, "g": True, "f(x)": False}


def test_no_other_file_reaches_into_formulaic():
    private = re.compile(r"formulaic\.(parser|materializers)|__formulaic|__is_stateful|_state=")
    files = Path(icf.__file__).parent.rglob("*.py")
    found = {file.name for file in files if private.search(file.read_text(encoding="utf-8"))}
    assert found == {"formulaic_compat.py", "functions.py"}  # ns() passes its own _state on
