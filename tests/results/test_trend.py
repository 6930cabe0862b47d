import numpy as np
import pandas as pd
import pytest

import icformula as icf
from tests.helpers import quick

WORDS = ["low", "medium", "high"]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    k = rng.integers(0, 3, 1500)
    time = rng.exponential(size=1500) / (0.1 * np.exp(0.4 * k))
    columns = {
        "text": np.array(WORDS)[k],
        "ordered": pd.Categorical.from_codes(k, WORDS, ordered=True),
        "listed": pd.Categorical.from_codes(k, WORDS),
        "sorted": pd.Categorical(np.array(WORDS)[k]),
        "roman": np.array(["IV", "V", "IX"])[k],
        "digits": np.array(["2", "10", "30"])[k],
    }
    return pd.DataFrame({"t": time.clip(max=5), "event": time < 5, "k": k, **columns})


def fitted(term, table):
    return quick(f"Surv(t, event) ~ {term}", table, None)


@pytest.fixture(scope="module")
def slope(table):
    """Of a fit to the scores themselves, to a tenth of its standard error."""
    fit = fitted("k", table)
    return pytest.approx(fit.coef["k"], abs=0.1 * fit.se["k"])


@pytest.mark.parametrize(
    "term",
    [
        "ordered",
        "roman",
        "C(digits)",
        "C(k)",
        "relevel(ordered, 'high')",
        "factor(text, levels=c('low', 'medium', 'high'))",
        "factor(k, labels=c('low', 'medium', 'high'))",
        "C(cut(k, c(-1, 0, 1, 2), labels=c('l', 'm', 'h')), contr.treatment('h'))",
    ],
)
def test_levels_that_have_an_order(table, slope, term):
    assert fitted(term, table).test_trend(term)["slope"].item() == slope


@pytest.mark.parametrize("term", ["text", "sorted", "relevel(text, 'low')"])
def test_words_are_never_sorted(table, term):
    with pytest.raises(icf.ArgumentError, match=r"nothing says in which order.*order="):
        fitted(term, table).test_trend(term)


def test_categories_that_are_not_declared_as_ordered(table, slope):
    with pytest.warns(icf.IcformulaWarning, match="taken to rise as 'low', 'medium', 'high'"):
        found = fitted("listed", table).test_trend("listed")
    assert found["slope"].item() == slope
    assert repr(found).endswith("Scores of listed: low = 0, medium = 1, high = 2")
    assert "low = 0" in found._repr_html_()


def test_a_stated_order(table, slope):
    fit = fitted("text", table)
    assert fit.test_trend("text", order=WORDS)["slope"].item() == slope
    halved = fit.test_trend("text", order={"high": 4, "low": 0, "medium": 2})
    assert 2 * halved["slope"].item() == slope and list(halved.attrs["scores"]["text"]) == WORDS
    for order in (WORDS[:2], "low", set(WORDS), dict.fromkeys(WORDS, 1)):
        with pytest.raises(icf.ArgumentError, match="order="):
            fit.test_trend("text", order=order)


@pytest.mark.parametrize(
    "wrapper", ['relevel({}, "high")', 'C({}, contr.treatment("high"))', "C({})"]
)
def test_a_stated_order_holds_whatever_the_reference(table, slope, wrapper):
    fit = fitted(wrapper.format('factor(text, levels=c("low", "medium", "high"))'), table)
    assert fit.test_trend("text")["slope"].item() == slope
    assert ("low" if "high" in wrapper else "high") in "".join(
        n.split("[")[-1] for n in fit.coef.index
    )
