"""Every pair of features works, or is refused by name. Run it for the manual's table."""

import inspect
import re
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import icformula as icf
from icformula import combinations as c
from tests.features import FEATURES, TASKS, arguments
from tests.helpers import assert_same_fit, quick
from tests.validation.common import markdown

pytestmark = pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")

PAIRS = [*combinations(FEATURES, 2), *product(TASKS, FEATURES)]


def refusals(features):
    implied = {*features, *([c.CLUSTERS] if c.SAMPLED_IN_CLUSTERS in features else [])}
    return [
        f"{feature} cannot be combined with {other}."
        for feature, others, _ in c.REFUSALS
        for other in others
        if {feature, other} <= implied
    ]


def run(features):
    """Some numbers that must be finite."""
    formula, table, design, keywords = arguments(features)
    if c.SCAN in features:
        formula = re.sub(r"\bX\b", "marker", formula)
        return icf.scan(formula, table, design, markers=["X"], **keywords)["se"]
    if c.TURNBULL in features:
        formula = re.sub(r"~ (.*?) \+ Z", r"~ I(\1 > 0) + I(Z > 0)", formula)
        return icf.turnbull(formula, table, design, times=[2], **keywords)["upper"]
    if c.SELECT in features:
        formula = formula.replace(" + Z", " + Z + markers", 1)
        keywords |= {"markers": ["m"], "penalty": 0.01, "folds": 2}
        found = icf.select(formula, table.assign(m=table.X**2), design, **keywords)
        return found.predict(table.assign(m=1).dropna(), 2, "risk")["estimate"]
    model = icf.Model(formula, table, design, **keywords)
    if c.CROSS_VALIDATE in features:
        return model.cross_validate(2, folds=2).summary()
    fit = model.fit(variance="sandwich")
    if c.VALIDATE in features:
        return fit.validate(table, design, 2, missing=keywords.get("missing", "raise")).summary()
    if c.GOODNESS_OF_FIT in features:
        return fit.goodness_of_fit(data=table)["fitted"][:, :100]
    if c.DISCRIMINATION in features:
        return fit.discrimination(data=table)["se"]
    assert fit.methods() and len(fit.choices) and "update" in fit.summary()
    assert abs(fit.coef.iloc[0] - 0.4) < 4 * fit.se.iloc[0]
    return fit.influence(data=table)  # which solves the saved specification again


def lacks_the_argument(pair):
    function = {c.SCAN: icf.scan, c.TURNBULL: icf.turnbull, c.SELECT: icf.select}.get(pair[0])
    return (
        function and not arguments(pair)[3].keys() <= inspect.signature(function).parameters.keys()
    )


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids=" with ".join)
def test_a_pair_works_or_is_refused_by_name(pair):
    if lacks_the_argument(pair):
        with pytest.raises(TypeError, match="unexpected keyword"):
            run(pair)
    elif expected := refusals(pair):
        with pytest.raises(icf.IcformulaError) as refusal:
            run(pair)
        assert str(refusal.value).startswith(tuple(expected))
    else:
        assert np.isfinite(np.asarray(run(pair))).all()


@pytest.mark.parametrize("feature", FEATURES)
def test_neither_row_order_nor_saving_changes_a_fit(feature, tmp_path):
    formula, table, design, keywords = arguments([feature])
    fit, shuffled = (
        quick(formula, rows, design, **keywords)
        for rows in (table, table.sample(frac=1, random_state=0))
    )
    assert_same_fit(fit, shuffled, 1e-5)
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = icf.open_fit(tmp_path / "fit.nc")
    assert opened.datatree.identical(fit.datatree) and repr(opened) == repr(fit)
    data, last = (table, keywords.get("history")), str(fit.estimates["estimator"].values[-1])
    pd.testing.assert_frame_equal(
        opened.influence(data=data, estimator=last), fit.influence(data=table, estimator=last)
    )


def manual_table():
    def shown(name):
        return name if " " in name else f"`{name}`"

    rows = [(shown(f), ", ".join(map(shown, others)), cure) for f, others, cure in c.REFUSALS]
    return markdown(pd.DataFrame(rows, columns=["This", "is refused with", "What to do"]))


def test_the_manual_has_the_table():
    assert manual_table() in (Path(__file__).parents[1] / "docs/reference/errors.md").read_text()


if __name__ == "__main__":
    print(manual_table())
