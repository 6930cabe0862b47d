import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import DESIGN, quick

pytestmark = pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")


@pytest.fixture
def assayed(cohort):
    """Cases lie mostly on the later plates."""
    rng = np.random.default_rng(0)
    place = pd.Series(rng.normal(1.5 * np.isfinite(cohort.R))).where(cohort.sampled)
    table = cohort.assign(plate=pd.qcut(place, 5, labels=False))
    table["Y"] = np.exp(table.X / 2 + table.plate / 5)
    is_below = table.Y < 0.9
    return table.assign(
        text=table.Y.astype(object).mask(is_below, "<0.9"), blank=table.Y[~is_below]
    )


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("log(detected(marker, 0.9))", "text"),
        ("log(detected(marker, 0.9, blanks='below'))", "blank"),
        ("batch_adjusted(log(marker), plate)", "Y"),
        ("per_sd(batch_adjusted(log(detected(marker, 0.9)), plate))", "text"),
        ("per_sd(marker, by=half)", "Y"),
    ],
)
def test_a_marker_gets_what_model_gives_and_may_have_gaps(assayed, term, name):
    formula = f"Surv_ic(L, R) ~ {term} + Z | aux(Xstar)"
    is_lost = (assayed.index % 20 == 0) & (name != "blank")  # a blank is then no gap
    data = assayed.assign(lost=assayed[name].mask(is_lost))
    result = icf.scan(formula, data, DESIGN, markers=[name, "lost"])
    expected = quick(formula.replace("marker", name), data).estimates.drop_sel(term="Z")
    for variable in ("estimate", "se"):
        assert_allclose(result[variable][0], expected[variable], rtol=1e-5)
    assert np.all(np.abs(result["estimate"][1] - result["estimate"][0]) < result["se"][0])
    assert result["n_missing"].values.tolist() == [0, (data.sampled & is_lost).sum()]


def test_plates_with_unequal_shares_of_cases_give_no_false_positives(assayed):
    noise = np.random.default_rng(1).standard_normal((len(assayed), 150))
    markers = pd.DataFrame(noise).add(assayed.plate + assayed.Z, axis=0).add_prefix("m")
    formula = "Surv_ic(L, R) ~ batch_adjusted(marker, plate) + Z | aux(Xstar)"
    result = icf.scan(formula, assayed.join(markers), DESIGN, markers=markers, estimates=False)
    share = (result["p_value"] < 0.2).mean("marker")
    assert np.all((share > 0.1) & (share < 0.27))
