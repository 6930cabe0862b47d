"""What users of R, statsmodels and lifelines ask a fit for, and our answer to each."""

from __future__ import annotations

from typing import Any, NoReturn

import xarray as xr

from icformula.errors import UnavailableError, suggest

SYNONYMS = {
    **dict.fromkeys(["params", "params_", "coefficients", "coef_"], "coef"),
    **dict.fromkeys(["bse", "standard_errors_"], "se"),
    **dict.fromkeys(["llf", "logLik", "log_likelihood_"], "loglik"),
    "conf_int": "confint",
}

_NO_LIKELIHOOD = (
    "A weighted log-likelihood is no basis for AIC, BIC or a likelihood-ratio test, and the update "
    "does not maximise one. A full cohort's depends on the baseline that was chosen for each "
    "model. To compare nested models, test the added terms in the larger one with fit.test(). To "
    "compare their predictions, use fit.discrimination(versus=other)."
)
_ANSWERS = {
    "aic AIC AIC_ AIC_partial_ bic BIC deviance lrtest compare_lr_test": _NO_LIKELIHOOD,
    "anova drop1 wald_test wald_test_terms t_test f_test": (
        "fit.test() gives a Wald test of each term, and fit.test('a = b') one of any hypothesis. A "
        "weighted log-likelihood is no basis for a likelihood-ratio test."
    ),
    "pvalues tvalues hazard_ratios_": "fit.tidy() has the ratios, z statistics and p-values.",
    "cov_params variance_matrix_": "The covariance matrix is fit.vcov.",
    "print_summary": "Write print(fit), or fit.summary().",
    "concordance concordance_index_ score": "Use fit.discrimination(data=cohort).",
    "resid residuals compute_residuals dfbeta": (
        "fit.influence(data=cohort) shows how far each subject moves each coefficient, and "
        "fit.goodness_of_fit(data=cohort) where the model leaves the data."
    ),
    "cox_zph zph check_assumptions": "Use fit.test_proportionality().",
    "survfit basehaz baseline_hazard_ fittedvalues predict_survival_function": (
        "Use fit.predict(newdata, times, kind)."
    ),
    "predict_median": "Use fit.quantile(newdata, 0.5).",
    "plot": "The plots are plot_forest, plot_effects, plot_curves and plot_standardized_risk.",
    "save": "Use fit.to_netcdf(path), and icformula.open_fit(path).",
    "weights": "The weights belong to the model, which holds the data: model.weights.",
}

NOT_A_REFIT = (
    "fit.update holds the details of the update estimator. It does not refit, as R's update() "
    "does: for that, build a new Model with the new formula."
)


class UpdateDetails(xr.Dataset):
    """A Dataset that explains itself to those who call it."""

    __slots__ = ()

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise UnavailableError(NOT_A_REFIT)


def no_such_member(name: str, members: list[str]) -> UnavailableError:
    answer = next((text for names, text in _ANSWERS.items() if name in names.split()), None)
    return UnavailableError(f"A fit has no '{name}'. {answer or suggest(name, members)}")
