"""Advice from a fit's methods, from saved and pooled fits, and from scans."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import icformula as icf
from tests.advice.cohorts import (
    CASES,
    CAUSES,
    CHANGING,
    DEATHS,
    EXACT,
    FULL,
    ROW,
    SPLIT,
    STUDY,
    TIMES,
    WHOLE,
    N,
)
from tests.advice.following import case, each, follow, near, noted, run, same


def fitted(call):
    return run(call)[0]


def reopened(call, **options):
    with tempfile.TemporaryDirectory() as folder:
        fitted(call).to_netcdf(Path(folder) / "fit.nc")
        return icf.open_fit(Path(folder) / "fit.nc", **options)


def ask(call, method, *arguments, **options):
    return lambda: getattr(fitted(call), method)(*arguments, **options)


def ask_file(call, method, *arguments, context=None, **options):
    return lambda: getattr(reopened(call, context=context), method)(*arguments, **options)


def twice(values):
    return 2 * values


NEW = pd.DataFrame({"X": [0.0, 1], "Z": [0.0, 1], "site": ["a", "b"], "drug": [0, 1]})
SITES = FULL.terms("Z + site")
KEPT = STUDY.fitted_with(keep_data=True)
INFLUENCE = ask(STUDY, "influence", data=STUDY.data)
WEIGHTED = FULL.but(weights=WHOLE.age)
BY_FUNCTION = FULL.terms("twice(Z)").but(context={"twice": twice})
DOUBLED = ask(FULL.terms("I(2 * Z)"), "predict", NEW, [1])


@each(
    case(
        'Refit with variance="bootstrap"',
        lambda: fitted(FULL).draws,
        lambda: FULL.fitted_with(variance="bootstrap", draws=10)().draws,
    ),
    case(
        "It needs a design, and '| latent(X)' in the formula",
        ask(STUDY, "tidy", estimator="likelihood"),
        ask(STUDY.terms("X + Z | aux(Xstar) | latent(X)"), "tidy", estimator="likelihood"),
    ),
    case(
        "Such a model has exit= and died= in its response, or cause= and of=",
        ask(EXACT, "predict", NEW, [1], "states"),
        ask(DEATHS, "predict", NEW, [1], "states"),
        ask(CAUSES, "predict", NEW, [1], "states"),
    ),
    case(
        "of the new data. Fill it in, or leave those rows out",
        ask(FULL, "predict", NEW.assign(Z=[0, np.nan]), [1]),
        ask(FULL, "predict", NEW[:1], [1]),
    ),
    case(
        "the model knows only...Recode those rows, or leave them out",
        ask(SITES, "predict", NEW.assign(site=["a", "B"]), [1]),
        ask(SITES, "predict", NEW, [1]),
    ),
    case(
        "as numbers, use per_sd() or quantiles(), or compute the column before fitting",
        ask(FULL.terms("I(Z / Z.std())"), "predict", NEW, [1]),
        *(
            same(
                ask(FULL.terms(terms), "predict", NEW, [1]),
                ask(FULL.terms("Z"), "predict", NEW, [1]),
            )
            for terms in ["I(Z / 1.02)", "per_sd(Z)"]
        ),
    ),
    case(
        "Pass the table as data=, or fit with keep_data=True",
        ask(STUDY, "influence"),
        same(ask(KEPT, "influence"), INFLUENCE),
    ),
    case("Pass that table", ask(STUDY, "influence", data=STUDY.data[1:]), INFLUENCE),
    case(
        "Refit with the weights as text...or with keep_data=True and no data= here",
        ask_file(WEIGHTED, "influence", data=WHOLE),
        *(
            same(cured, ask(WEIGHTED, "influence", data=WHOLE))
            for cured in [
                ask_file(FULL.but(weights="age"), "influence", data=WHOLE),
                ask_file(WEIGHTED.fitted_with(keep_data=True), "influence"),
            ]
        ),
    ),
    case(
        "Pass both: data=(cohort, history)",
        ask_file(CHANGING, "influence", data=TIMES),
        same(
            ask_file(CHANGING, "influence", data=(TIMES, CHANGING.options["history"])),
            ask(CHANGING, "influence", data=TIMES),
        ),
    ),
    case(
        "Pass it in: open_fit(path, context={'twice': twice})",
        ask_file(BY_FUNCTION, "predict", NEW, [1]),
        same(ask_file(BY_FUNCTION, "predict", NEW, [1], context={"twice": twice}), DOUBLED),
    ),
    case(
        "Otherwise refit with the term in a column or a function",
        ask_file(FULL.terms("I(Z.mul(2))"), "predict", NEW, [1]),
        same(
            ask_file(
                FULL.assign(Z=2 * WHOLE.Z).terms("Z"), "predict", NEW.assign(Z=2 * NEW.Z), [1]
            ),
            DOUBLED,
        ),
    ),
    case(
        "Group it first, as with pandas.qcut",
        ask(FULL, "goodness_of_fit", "age", data=WHOLE),
        ask(FULL, "goodness_of_fit", "age", data=WHOLE.assign(age=pd.qcut(WHOLE.age, 2))),
    ),
    case(
        "Use test_proportionality()",
        ask(CAUSES, "goodness_of_fit", data=TIMES),
        ask(CAUSES, "test_proportionality"),
        ask(DEATHS, "test_proportionality"),
    ),
    case(
        "A curve without a model has none. Leave it out",
        lambda: icf.turnbull("Surv_ic(L, R) ~ sex + offset(Z)", WHOLE),
        lambda: icf.turnbull("Surv_ic(L, R) ~ sex", WHOLE),
    ),
    case(
        "fit Model with '~ strata(group)', and use its predict() or plot_curves()",
        lambda: icf.turnbull(DEATHS.terms("site").formula, DEATHS.data),
        ask(DEATHS.terms("strata(site)"), "predict", NEW, [1], "risk"),
    ),
)
def test_methods(words, broken, cures):
    follow(words, broken, cures)


ENTERING = EXACT.response("Surv(pmin(time / 2, 0.5), time, event)")
WITH_X, WITHOUT_X = STUDY, FULL.terms("Z")


def concordance(call, *times, versus=None, **options):
    options = {"data": call.data, **options}
    return lambda: fitted(call).discrimination(*times, versus=versus and fitted(versus), **options)


@each(
    case("Judge a model of the values at entry", concordance(CHANGING), concordance(EXACT)),
    case(
        "Use validate() or cross_validate()",
        concordance(DEATHS),
        lambda: fitted(DEATHS).validate(DEATHS.data, DEATHS.design),
    ),
    case(
        "which this fit did not keep. Pass data=",
        concordance(KEPT, versus=FULL.terms("age"), data=None),
        concordance(KEPT, versus=FULL.terms("age")),
    ),
    case(
        "Call discrimination() on the larger model, and pass the smaller one as versus=",
        concordance(WITHOUT_X, versus=WITH_X, data=STUDY.data),
        concordance(WITH_X, versus=WITHOUT_X),
    ),
    case(
        "Leave times out for the concordance alone",
        concordance(SPLIT, [3]),
        concordance(SPLIT),
    ),
    case("Pass since=", concordance(ENTERING, [3]), concordance(ENTERING, [3], since=0.5)),
    case("choose another time", concordance(EXACT, [0.05]), concordance(EXACT, [3])),
)
def test_discrimination(words, broken, cures):
    follow(words, broken, cures)


def imputed(seed, terms="Z"):
    values = np.random.default_rng(seed).normal(size=N)
    return FULL.put(ROW < 24, Z=values).terms(terms)


IMPUTED = [imputed(seed) for seed in range(10)]


def pool(calls):
    return lambda: icf.pool(map(fitted, calls))


def scan(terms, table=STUDY.data, markers=("X",), call=STUDY, **options):
    formula = call.terms(terms).formula
    return lambda: icf.scan(formula, table, call.design, markers=list(markers), **options)


LOST = STUDY.assign(Y=STUDY.put(CASES[:2], X=np.nan).data.X)


@each(
    case("Use 9 or more", pool(IMPUTED[:3]), near(pool(IMPUTED[:9]), FULL.terms("Z"))),
    case(
        "Pool all the single fits at once",
        lambda: icf.pool([pool(IMPUTED[:9])(), fitted(IMPUTED[9])]),
        pool(IMPUTED),
    ),
    case(
        "Pool one model, fitted to tables that differ only in their imputed covariates",
        pool([IMPUTED[0], IMPUTED[1].drop(0)]),
        pool(IMPUTED),
    ),
    case("with a different seed", pool([IMPUTED[0]] * 5), pool(IMPUTED)),
    case(
        "Write them as numbers, as in rcs(x, c(20, 25, 30))",
        pool([call.terms("rcs(Z, 3)") for call in IMPUTED[:2]]),
        noted(pool([call.terms("rcs(Z, c(-1, 0, 1))") for call in IMPUTED[:2]]), "few_imputations"),
    ),
    case(
        "no one cohort. Ask each of the fits in it",
        lambda: pool(IMPUTED)().influence(data=WHOLE),
        ask(IMPUTED[0], "influence", data=IMPUTED[0].data),
    ),
    case("Write 'marker' where each marker goes", scan("X + Z"), scan("marker + Z")),
    case(
        "stands for each marker in turn. Rename that column",
        scan("marker + Z", STUDY.data.assign(marker=1)),
        same(scan("marker + Z", STUDY.data.assign(kit=1)), scan("marker + Z")),
    ),
    case(
        "To leave out some values of a marker, make them missing in the table",
        scan("marker + Z", subset="marker > -2"),
        noted(scan("marker + Z", LOST.data, ["Y"]), "markers_with_gaps"),
    ),
    case(
        "Scan with one column, such as per_sd(marker), and fit the larger model to the markers",
        scan("rcs(marker, 3) + Z"),
        scan("per_sd(marker) + Z"),
        STUDY.terms("rcs(X, 3) + Z"),
    ),
    case(
        "Scan without it, and fit the markers that the scan finds with Model",
        scan("marker + Z | latent(marker)"),
        scan("marker + Z"),
    ),
    case(
        "does not hold the draws of its fits. Ask each of them",
        lambda: pool(IMPUTED)().draws,
        lambda: IMPUTED[0].fitted_with(variance="bootstrap", draws=10)().draws,
    ),
    case("List the markers' columns", scan("marker + Z", markers=[]), scan("marker + Z")),
)
def test_pools_and_scans(words, broken, cures):
    follow(words, broken, cures)


def test_another_netcdf_file_is_opened_with_xarray(tmp_path):
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(icf.FileError, match="Open it with xarray"):
        icf.open_fit(tmp_path / "other.nc")
    assert xr.load_dataset(tmp_path / "other.nc")["x"] == 1
