"""Levels that were sampled apart, under a design that does not say so."""

import numpy as np
import pytest

import icformula as icf
from tests.validation import generators as g

USES = {
    "strata": lambda make: make("X + Z + strata(site)").fit(variance="sandwich"),
    "subset": lambda make: make("X + Z", subset="site == 'north'").fit(variance="sandwich"),
    "rows of Table 1": lambda make: icf.cohort_table(make("X"), ["X", "site"]),
    "columns of Table 1": lambda make: icf.cohort_table(make("X"), ["X"], by="site"),
}


@pytest.fixture(scope="module")
def table():
    rng, is_north = np.random.default_rng(0), np.arange(2000) % 2 == 1
    table = g.bernoulli(rng, g.plain_cohort(rng, 2000), np.where(is_north, 0.4, 0.1))
    return table.assign(site=np.where(is_north, "north", "south"))


def models(table, **design):
    design = g.case_cohort(None, **design)
    return lambda terms, **more: icf.Model(f"Surv_ic(L, R) ~ {terms}", table, design, **more)


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_the_column_is_named_and_the_advice_works(table, use):
    weights, north = models(table)("X").weights, table.site == "north"
    with pytest.warns(icf.IcformulaWarning) as caught:
        use(models(table))
    text = next(str(w.message) for w in caught if "strata='site'" in str(w.message))
    assert any(f"add up to {weights[rows].sum():,.0f}, " in text for rows in (north, ~north))
    assert "Chance cannot" not in str(use(models(table, strata="site")))
