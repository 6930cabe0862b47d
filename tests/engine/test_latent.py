import numpy as np
import pytest

import icformula as icf
from tests.helpers import point_fits
from tests.validation import generators as g


@pytest.mark.filterwarnings("ignore::icformula.IcformulaWarning")
@pytest.mark.parametrize("family", ["ph", "po"])
def test_derivatives_match_finite_differences(family):
    table = g.generate("delayed entry", 400, complete=False)
    exact = np.isfinite(table.R) & (table.index % 2 == 0)
    table = table.assign(
        L=table.L.mask(exact, table.R), sampled=table.sampled & (table.index % 5 > 0)
    )
    formula = (
        "Surv_ic(L, R, entry=E) ~ X * Z + I(X**2) + offset(Xother / 9) + strata(group) | latent(X)"
    )
    model = icf.Model(formula, table, g.two_phase(), family=family)
    own = point_fits(model).latent.solution
    at, weights = (
        own.joint_parameters[:, None] + 0.02,
        np.random.default_rng(0).exponential(size=(len(table), 1)),
    )
    found = own.joint.evaluate(at, weights)
    for k, step in enumerate(1e-6 * np.eye(len(at))):
        up, down = (own.joint.evaluate(at + s[:, None], weights, False) for s in (step, -step))
        assert (up.value - down.value) / 2e-6 == pytest.approx(
            found.gradient[k], rel=1e-6, abs=1e-5
        )
        slope = (down.gradient - up.gradient) / 2e-6
        np.testing.assert_allclose(slope, found.information[k], rtol=1e-5, atol=1e-4)
    total = weights[:, 0] @ own.joint.scores(at[:, 0]) - own.joint.ridge * at[:, 0]
    np.testing.assert_allclose(total, found.gradient[:, 0], atol=1e-9)
