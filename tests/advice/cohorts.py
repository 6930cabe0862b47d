"""Small cohorts whose fits carry no note, for the cases to break."""

import numpy as np
import pandas as pd

import icformula as icf
from tests.advice.following import Call, put

N = 400
ROW = np.arange(N)
_rng = np.random.default_rng(1)

WHOLE = icf.simulate(N, p_c=0.3, q_s=0.4, complete=True, seed=1).assign(
    person=ROW,
    sex=np.where(ROW % 2, "f", "m"),
    site=np.take(["a", "b", "c"], ROW % 3),
    age=_rng.uniform(40, 70, N).round(1),
    W=_rng.normal(size=N),
)
IS_CASE = np.isfinite(WHOLE.R)
SAMPLED, SUBCOHORT = WHOLE.sampled == 1, WHOLE.subcohort == 1
CASES, CONTROLS, UNSAMPLED = (ROW[rows] for rows in (IS_CASE, SAMPLED & ~IS_CASE, ~SAMPLED))

# Visits, with everyone measured and with a case-cohort sample.
FULL = Call("Surv_ic(L, R) ~ X + Z", WHOLE)
STUDY = Call(
    "Surv_ic(L, R) ~ X + Z | aux(Xstar)",
    WHOLE.assign(X=WHOLE.X.where(SAMPLED)),
    icf.CaseCohort(q_s=0.4, subcohort="subcohort"),
)

# Recorded times of an event or of a competing death.
_event, _death = _rng.exponential(8 * np.exp(-0.5 * WHOLE.Z)), _rng.exponential(12, N)
_end = _rng.uniform(4, 6, N)
_time = np.minimum.reduce([_event, _death, _end])
TIMES = WHOLE[["person", "sex", "site", "age", "X", "Z", "W"]].assign(
    time=_time,
    event=1 * (_time == _event),
    cause=np.select([_time == _event, _time == _death], ["relapse", "death"], "none"),
)
EXACT = Call("Surv(time, event) ~ Z", TIMES)
CAUSES = EXACT.response('Surv(time, cause, of="relapse")')

# The same subjects seen at yearly visits, so that death can hide the event.
_last_visit = np.minimum(_death, _end) // 1
_found = np.ceil(_event) <= _last_visit
ILLNESS = TIMES.drop(columns=["time", "event", "cause"]).assign(
    L=np.where(_found, _event // 1, _last_visit),
    R=np.where(_found, np.ceil(_event), np.inf),
    T=np.minimum(_death, _end),
    D=1 * (_death < _end),
)
DEATHS = Call("Surv_ic(L, R, exit=T, died=D) ~ Z", ILLNESS)

# Half of the subjects start a drug during their follow-up.
_starts = pd.DataFrame({"person": ROW, "t": _rng.uniform(0.1, 5, N), "drug": 1})[ROW % 4 < 2]
RECORDS = pd.concat(
    [pd.DataFrame({"person": ROW, "t": 0.0, "drug": 0}), _starts], ignore_index=True
)
CHANGING = EXACT.terms("drug + Z").but(history=icf.History(RECORDS, "person", "t"))

# Follow-up that is cut at time 2.
_later = TIMES[TIMES.time > 2].assign(start=2.0)
_earlier = put(TIMES.assign(start=0.0), TIMES.time > 2, time=2.0, event=0)
SPLIT = Call(
    "Surv(start, time, event) ~ Z + cluster(person)",
    pd.concat([_earlier, _later], ignore_index=True),
)
