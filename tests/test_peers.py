"""The default baseline against R's survival 3.5, survey 4.1 and icenReg 2.0.16.

Each test gives the call whose output it records, with F for factor(histol) + factor(stage) + years.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import icformula as icf
from tests.helpers import assert_near_peer, quick

TARGET = "Surv_ic(L, R) ~ histology + stage + age"
UPDATED = f"{TARGET} | aux(histology=local_histology)"


def check(fit, peer, peer_se, estimator="mle"):
    own = fit.estimates.sel(estimator=estimator)
    assert_near_peer(own["estimate"], own["se"], peer, peer_se)


def test_coxph(wilms):
    # coxph(Surv(edrel, rel) ~ F)
    fit = quick(TARGET, wilms, None)
    distance = fit.coef - [1.5839, 0.6673, 0.8174, 1.1537, 0.0679]
    assert np.all(distance.abs() < 0.25 * np.array([0.0887, 0.1216, 0.1208, 0.1349, 0.0149]))
    assert "Spline" in repr(fit)


@pytest.mark.parametrize("variance", ["sandwich", "bootstrap"])
def test_coxph_with_entry(wilms, variance):
    # coxph(Surv(age * 30, age * 30 + edrel, rel) ~ factor(histol) + factor(stage), robust = TRUE)
    data = wilms.assign(start=np.round(wilms.age * 12) * 30)
    data["stop"] = data.start + np.round(data.L * 365.25)
    model = icf.Model("Surv(start, stop, relapsed) ~ histology + stage", data)
    fit = model.fit(1000, variance=variance)
    check(fit, [1.6469, 1.0186, 1.1877, 1.7274], [0.0992, 0.1273, 0.1266, 0.1415])


def test_coxph_with_strata(wilms):
    # coxph(Surv(edrel, rel) ~ factor(histol) + years + strata(stage), robust = TRUE)
    fit = quick("Surv(L, relapsed) ~ histology + age + strata(stage)", wilms, None)
    check(fit, [1.5681, 0.0684], [0.0887, 0.0159])


def test_coxph_with_a_transplant_during_follow_up(from_r):
    # coxph(Surv(start, stop, event) ~ age + year + surgery + transplant + cluster(id), heart),
    # and the same with age + transplant + strata(surgery)
    rows = from_r("heart")
    history = icf.History(rows[["id", "start", "stop", "transplant"]], "id", "start", "stop")
    people, response = rows.groupby("id").tail(1), "Surv(stop, event)"
    fit = quick(
        f"{response} ~ age + year + surgery + transplant",
        people,
        None,
        history=history,
        small_sample=False,
    )
    assert_allclose(fit.coef, [0.0272, -0.1463, -0.6372, -0.0103], atol=1e-4)
    assert_allclose(fit.se, [0.0139, 0.0731, 0.3582, 0.3169], atol=1e-4)
    fit = quick(
        f"{response} ~ age + transplant + strata(surgery)",
        people,
        None,
        history=history,
        small_sample=False,
    )
    assert_allclose([fit.coef, fit.se], [[0.0303, 0.0040], [0.0141, 0.3086]], atol=1e-4)


def test_coxph_with_repeated_laboratory_values(from_r):
    # coxph(Surv(tstart, tstop, death) ~ age + log(bili) + albumin + cluster(id)), after tmerge of
    # pbcseq into the first 312 rows of pbc
    people, history = (
        from_r("pbc")[:312],
        icf.History(from_r("pbcseq")[["id", "day", "bili", "albumin"]], "id", "day"),
    )
    fit = quick(
        "Surv(time, status == 2) ~ age + log(bili) + albumin",
        people,
        None,
        history=history,
        small_sample=False,
    )
    assert_allclose(fit.coef, [0.0438, 1.3550, -1.8325], atol=1e-4)
    assert_allclose(fit.se, [0.0101, 0.1394, 0.2164], atol=1e-4)


def test_coxph_with_periods(wilms):
    # coxph(Surv(tstart, t, rel) ~ years + h:strata(p) + cluster(seqno)), after survSplit at 1 and 2
    fit = quick("Surv(L, relapsed) ~ age + histology:period(1, 2)", wilms, None)
    check(fit, [0.0967, 1.7531, 1.3684, 1.2311], [0.0148, 0.1110, 0.1888, 0.2776])


def test_coxph_with_weights_of_any_size(wilms):
    # coxph(Surv(t, rel) ~ h + years, weights = 0.3 * stage^2, robust = TRUE)
    fit = quick(
        "Surv(L, relapsed) ~ histology + age", wilms, None, weights="0.3 * as.numeric(stage)^2"
    )
    check(fit, [1.8090, 0.0729], [0.1038, 0.0182])


def test_coxph_with_offset(wilms):
    # coxph(Surv(edrel, rel) ~ factor(histol) + years + offset(0.4 * stage), robust = TRUE)
    data = wilms.assign(stage=wilms.stage.cat.codes + 1)
    fit = quick("Surv(L, relapsed) ~ histology + age + offset(0.4 * stage)", data, None)
    check(fit, [1.5914, 0.0662], [0.0900, 0.0156])


@pytest.mark.parametrize("variance", ["sandwich", "bootstrap"])
def test_coxph_with_cluster(wilms, variance):
    # coxph(Surv(edrel, rel) ~ factor(histol) + years + strata(k) + cluster(seqno)), where the
    # second row of each child is censored at 400 days
    cutoff = 400 / 365.25
    early = wilms.assign(
        k=2, relapsed=wilms.relapsed & (cutoff > wilms.L), L=wilms.L.clip(0, cutoff)
    )
    formula = "Surv(L, relapsed) ~ histology + age + strata(k) + cluster(id)"
    fit = icf.Model(formula, pd.concat([wilms.assign(k=1), early])).fit(1000, variance=variance)
    check(fit, [1.6626, 0.0783], [0.0940, 0.0155])


def test_cch_lin_ying():
    # cch(Surv(edrel, rel) ~ F, method = "LinYing")
    fit = quick(UPDATED, icf.datasets.load_wilms(), icf.CaseCohort(subcohort="subcohort"))
    peer = [1.4583, 0.6927, 0.6269, 1.2995, 0.0461], [0.1443, 0.1629, 0.1675, 0.1897, 0.0223]
    check(fit, *peer, "ipw")
    # svycoxph(Surv(edrel, rel) ~ F, calibrate(...)), as in validation/raking.R
    raked = [1.5187, 0.6422, 0.8004, 1.2489, 0.0560], [0.1349, 0.1376, 0.1355, 0.1631, 0.0187]
    check(fit, *raked, "update")


def test_cch_borgan_ii():
    # cch(Surv(edrel, rel) ~ F, stratum = ~instit, method = "II.Borgan")
    design = icf.CaseCohort(subcohort="subcohort", strata="local_histology", sampling="fixed")
    fit = quick(UPDATED, icf.datasets.load_wilms(), design)
    peer = [1.4981, 0.6928, 0.6398, 1.3033, 0.0448], [0.1316, 0.1628, 0.1660, 0.1898, 0.0223]
    check(fit, *peer, "ipw")


def test_survey_twophase(wilms):
    # svycoxph(Surv(edrel, rel) ~ F, twophase(strata = list(NULL, ~interaction(rel, instit))))
    sampled = wilms.subcohort | wilms.relapsed | (wilms.local_histology == "unfavourable")
    design = icf.TwoPhase("sampled", strata="local_histology")
    fit = quick(UPDATED, wilms.assign(sampled=sampled), design)
    peer = [1.4665, 0.7042, 0.8428, 1.3071, 0.0429], [0.1186, 0.1498, 0.1505, 0.1763, 0.0225]
    check(fit, *peer, "ipw")


def test_weighted_coxph_on_hvtn505(shared):
    # coxph(..., weights = wt, robust = TRUE)
    vaccinees = shared("hvtn505").query("trt == 1")
    formula = "Surv(HIVwk28preunblfu, HIVwk28preunbl) ~ IgG_V2 + age + BMI + bhvrisk"
    with pytest.warns(icf.IcformulaWarning, match="add up to 275, but the table has 1,161"):
        fit = quick(formula, vaccinees, icf.TwoPhase(weights="wt"))
    assert fit.estimates["estimator"].values.tolist() == ["ipw"]
    check(fit, [-0.5382, -0.0425, 0.0046, 1.2771], [0.3573, 0.0264, 0.0460, 0.6168], "ipw")


def test_weighted_coxph_on_a_sample_of_mgus(from_r):
    # coxph(Surv(futime, death) ~ age + sex, weights = w, robust = TRUE), on the rows with w > 0
    data = from_r("mgus2").assign(w=lambda d: np.where(d.death == 1, 2 * (d.id % 2), 1))
    with pytest.warns(icf.IcformulaWarning, match="holds only the phase II sample"):
        fit = quick("Surv(futime, death) ~ age + sex", data[data.w > 0], icf.TwoPhase(weights="w"))
    check(fit, [0.0613, 0.4224], [0.0045, 0.0802], "ipw")


# ic_sp models the odds of survival, so its signs are the opposite of ours.
@pytest.mark.parametrize(
    ("family", "peer"), [("ph", [1.8350, 3.0202, 3.4183]), ("po", [2.2784, 4.2262, 5.1628])]
)
def test_ic_sp_on_hemophilia(hemophilia, family, peer):
    fit = quick("Surv_ic(L, R) ~ Low + Medium + High", hemophilia, None, family=family)
    assert np.all((fit.coef - peer).abs() < 0.25 * fit.se)


@pytest.mark.parametrize(("family", "peer"), [("ph", -0.1402), ("po", -0.4013)])
def test_ic_sp_on_diabetic_nephropathy(shared, family, peer):
    fit = quick(
        "Surv_ic(left, right) ~ gender", shared("diabetic_nephropathy"), None, family=family
    )
    assert abs(fit.coef.item() - peer) < 0.25 * fit.se.item()


def test_kaplan_meier(wilms):
    # survfit(Surv(edrel, rel) ~ 1)
    curve = quick("Surv_ic(L, R) ~ 1", wilms, None).predict(
        None, np.array([183, 365, 730, 1826]) / 365.25
    )
    assert_allclose(curve["estimate"][0], [0.9570, 0.9106, 0.8728, 0.8529], atol=0.01)


def test_cox_zph_finds_the_same_terms(wilms):
    # cox.zph(coxph(Surv(edrel, rel) ~ F)): p = 9.4e-05, 0.018 and 3.2e-07
    p_values = quick(TARGET, wilms, None).test_proportionality()["p_value"]
    assert p_values["age"] < p_values["histology"] < 0.001 < p_values["stage"] < 0.1
