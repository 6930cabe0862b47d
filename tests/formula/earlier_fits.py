"""A model whose every part icformula 0.2.0 read otherwise than R does.

Run with that version, this file wrote version-0.2.nc and version-0.2.json. Never write them again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import icformula as icf

SAVED = Path(__file__).with_name("version-0.2.nc")
PREDICTED = Path(__file__).with_name("version-0.2.json")
TERMS = [
    "I(10 * age %/% 10)",
    "I(-(x > 0) * age)",
    "I(a & b)",
    "ifelse(log(x) > 0, 1, 0)",
    "factor(smoking, labels=c('C', 'F', 'N'))",
    "as.numeric(grade)",
    "as.numeric(dose)",
    "I(x * (stage != 4))",
    "scale(as.numeric(as.Date(visit)) %% 2)",
]
FORMULA = "Surv(time + 2 * a %% 3, event) ~ " + " + ".join(TERMS)
SUBSET = "stage != 4 & 2 * age %% 7 > 0"


def cohort():
    k = np.arange(420)
    return pd.DataFrame(
        {
            "time": 1 + (k * 0.618034) % 1 * 9,
            "event": k % 13 > 2,
            "age": 20 + k * 17 % 59,
            "x": 3 * np.sin(k + 1.0),
            "a": k % 4,
            "b": k // 4 % 3,
            "smoking": np.array(["current", "Former", "never"])[k % 11 % 3],
            "grade": pd.Categorical(np.array(list("acd"))[k % 7 % 3], list("abcd")),
            "dose": np.array(["low", "medium", "high"])[k % 5 % 3],
            "stage": pd.Categorical((1 + k % 17 % 4).astype(str)),
            "visit": pd.date_range("2020-01-01", periods=420, freq="25h", tz="Europe/Berlin"),
        }
    )


if __name__ == "__main__":
    fit = icf.Model(FORMULA, cohort(), subset=SUBSET).fit(variance="sandwich")
    fit.to_netcdf(SAVED)
    results = {
        "linear": fit.predict(cohort()[:30], kind="linear")["estimate"].values.tolist(),
        "risk": fit.standardized_risk("b", 6, [0, 2], data=cohort())["estimate"].values.tolist(),
    }
    PREDICTED.write_text(json.dumps(results) + "\n")
