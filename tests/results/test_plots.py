import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import DESIGN

NAME, LEVEL = r"$\oops$", r"_$\frac{$"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_forest_plot_shows_both_estimators(fit):
    ax = fit.plot_forest()
    points = [container.lines[0].get_xdata() for container in ax.containers]
    assert_allclose(np.array(points, dtype=float), np.exp(fit.estimates["estimate"]))
    assert ax.get_xlabel() == "Hazard ratio (95% CI)" and ax.get_xscale() == "log"
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["IPW", "Update"]


def test_the_forest_plot_has_labels_reference_rows_and_numbers(cohort):
    fit = icf.Model("Surv_ic(L, R) ~ X + g", cohort, DESIGN).fit(variance="sandwich")
    ax = fit.plot_forest(labels={"X": "Marker", "g": "Group"}, estimator="update")
    assert [text.get_text().strip() for text in ax.get_yticklabels()] == ["Marker", "b", "c", "d"]
    assert [text.get_text().strip() for text in ax.get_yticklabels(minor=True)] == ["Group", "a"]
    ends = np.exp([fit.coef["X"], *fit.confint().loc["X"]])
    texts = {text.get_text() for text in ax.texts}
    assert {"1 (reference)", "{:.2f} ({:.2f} to {:.2f})".format(*ends)} < texts


def test_curves_show_the_prediction_and_name_what_differs(fit):
    rows = {"X": [0, 1.5], "Z": [0, 0]}
    ax = fit.plot_curves(rows, [0.2, 0.8], "risk")
    assert_allclose(
        [line.get_ydata() for line in ax.lines], fit.predict(rows, [0.2, 0.8], "risk")["estimate"]
    )
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["X = 0", "X = 1.5"]
    assert len(fit.plot_curves({"X": [0, 0], "Z": [1, 1]}).lines) == 2


@pytest.mark.parametrize(
    "draw",
    [
        lambda fit, ax: fit.plot_forest(ax=ax),
        lambda fit, ax: fit.plot_effects(NAME, ax=ax),
        lambda fit, ax: fit.plot_effects("_g", ax=ax),
        lambda fit, ax: fit.plot_curves({NAME: 0, "_g": [LEVEL, "a"]}, ax=ax),
        lambda fit, ax: fit.plot_standardized_risk(NAME, 0.8, ax=ax),
        lambda fit, ax: fit.plot_standardized_risk("_g", 0.8, quantity="ratio", ax=ax),
        lambda fit, ax: fit.plot_goodness_of_fit("_g", ax=ax),
        lambda fit, ax: fit.plot_draws(NAME, ax=ax),
    ],
)
def test_plots_use_the_given_axes_and_keep_names_as_text(cohort, draw):
    data = cohort.assign(**{NAME: cohort.X, "_g": cohort.g.replace("b", LEVEL)})
    fit = icf.Model(f"Surv_ic(L, R) ~ `{NAME}` + _g", data, DESIGN).fit(50, keep_data=True)
    figure, ax = plt.subplots()
    assert draw(fit, ax) is ax
    figure.canvas.draw()  # would fail if the names were read as mathematics
    texts = [text.get_text() for text in figure.findobj(plt.Text)]
    assert any(NAME in text or LEVEL in text for text in texts) and ax.get_xlabel()


def test_an_unknown_term_is_refused(fit):
    with pytest.raises(icf.ArgumentError, match="Did you mean 'X'"):
        fit.plot_draws("x")
