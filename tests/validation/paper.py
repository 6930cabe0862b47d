"""Rerun every cell of Tables 1 and 2 of Zhou and Wong, and set ours beside theirs."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icformula as icf
from tests.validation.common import DOCS, SHARED, options, publish, running, span

DESIGNS = [(0.1, 1.0), (0.2, 1.0), (0.2, 0.5), (0.3, 0.5)]
GRID = {"covariates": ["X", "X+Z"], "beta": [0.0, 0.3], "rho": [0.95, 0.75, 0.5]}
KEYS = ["covariates", "beta", "p_c", "q_c", "estimator", "rho", "term"]
MEASURES = ["bias", "ssd", "ese", "coverage", "relative_efficiency"]
LARGE_COHORT = 400_000


def run_cells(args, grid=GRID, **settings):
    tables = []
    for number, (p_c, q_c) in enumerate(DESIGNS):
        result = icf.study(
            {**grid, "p_c": [p_c], "q_c": [q_c]},
            args.replicates,
            variance="bootstrap",
            seed=number,
            **settings,
            **running(args),
        )
        names = [*MEASURES, *(f"{name}_mcse" for name in MEASURES), "failed", "failed_draws"]
        tables.append(result[names].to_dataframe().reset_index())
    cells = pd.concat(tables).dropna(subset="bias")
    # The IPW estimate does not use the auxiliary, so it has one cell for all three.
    ipw = cells.query("estimator == 'ipw' and rho == 0.95").assign(rho=np.nan)
    return pd.concat([ipw, cells.query("estimator == 'update'")], ignore_index=True)


def theorem_one(cells):
    """Sigma11 and Psi by their sample averages in one very large cohort, scaled to n = 1,000."""
    rows, scenario_keys = [], ["covariates", "beta", "p_c", "q_c", "rho"]
    for scenario in cells.dropna(subset="rho")[scenario_keys].drop_duplicates().to_dict("records"):
        cohort = icf.simulate(LARGE_COHORT, **scenario)
        design = icf.CaseCohort(**cohort.attrs["design"])
        model = icf.Model(cohort.attrs["formula"], cohort, design, baseline=icf.Bernstein(3))
        fit = model.fit(variance="sandwich", small_sample=False)
        for term, efficiency in fit.update["relative_efficiency"].to_series().items():
            sd = fit.se[term] * np.sqrt(LARGE_COHORT / 1000)
            rows.append({**scenario, "term": term, "theory_re": efficiency, "theory_sd": sd})
    return cells.merge(pd.DataFrame(rows).assign(estimator="update"), how="left")


def summary_table(cells):
    rows = []
    for estimator, own in cells.groupby("estimator"):
        rows.append(
            {
                "Estimator": {"ipw": "IPW", "update": "Update"}[estimator],
                "Cells": len(own),
                "Bias": span(own.bias),
                "Coverage": span(own.coverage),
                "ESE / SSD": span(own.ese / own.ssd),
                "RE": span(own.relative_efficiency, 2),
                "RE / the paper's RE": span(own.relative_efficiency / own.paper_re, 2),
            }
        )
    return pd.DataFrame(rows)


def theory_table(cells):
    own = cells.query("estimator == 'update'")
    ratios = {
        "Our RE / Theorem 1's": own.relative_efficiency / own.theory_re,
        "The paper's RE / Theorem 1's": own.paper_re / own.theory_re,
        "Our SSD / Theorem 1's": own.ssd / own.theory_sd,
        "The paper's SSD / Theorem 1's": own.paper_ssd / own.theory_sd,
    }
    rows = [[name, f"{ratio.median():.2f}", span(ratio, 2)] for name, ratio in ratios.items()]
    return pd.DataFrame(rows, columns=["Ratio, over the update's cells", "Median", "Range"])


def cell_table(cells):
    def pair(ours, papers, digits):
        return [f"{a:.{digits}f} ({b:.{digits}f})" for a, b in zip(ours, papers, strict=True)]

    cells = cells.sort_values(["term", "beta", "p_c", "q_c", "rho"], na_position="first")
    columns = {
        "Term": cells.term,
        "beta": cells.beta,
        "p_c": cells.p_c,
        "q_c": cells.q_c,
        "Estimator": ["IPW" if np.isnan(rho) else f"update, rho {rho:.2f}" for rho in cells.rho],
        "Bias": pair(cells.bias, cells.paper_bias, 3),
        "SSD": pair(cells.ssd, cells.paper_ssd, 3),
        "ESE": pair(cells.ese, cells.paper_ese, 3),
        "Coverage": pair(cells.coverage, cells.paper_cp, 3),
        "RE": pair(cells.relative_efficiency, cells.paper_re, 2),
        "RE, Theorem 1": [f"{value:.2f}" for value in cells.theory_re.fillna(1)],
    }
    return pd.DataFrame(columns)


def plot(cells, path):
    own = cells.query("estimator == 'update'")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    ends = [1, own.theory_re.max() * 1.05]
    left.plot(ends, ends, color="0.6", linewidth=0.8, zorder=0)
    left.scatter(own.theory_re, own.relative_efficiency, 16, "#0072B2", label="icformula")
    left.scatter(own.theory_re, own.paper_re, 16, "#D55E00", marker="s", label="The paper's tables")
    left.set(xlabel="Relative efficiency by Theorem 1", ylabel="Relative efficiency by simulation")
    left.legend(frameon=False)
    right.axhspan(0.93, 0.97, color="0.93", zorder=0)
    right.axhline(0.95, color="0.6", linewidth=0.8, zorder=0)
    right.scatter(own.theory_re, own.coverage, 16, "#0072B2")
    right.set(xlabel="Relative efficiency by Theorem 1", ylabel="Coverage of the 95% interval")
    right.set_ylim(0.9, 1)
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)


def main():
    args = options(__doc__, replicates=1000)
    cells = theorem_one(run_cells(args, baseline=icf.Bernstein(3), gain="draws"))
    print(f"Failed replicates: {cells.failed.sum()}; failed draws: {cells.failed_draws.sum()}")
    if not (SHARED / "paper_tables.csv").exists():
        print(cells[[*KEYS, *MEASURES, "theory_re"]].round(3).to_string(index=False))
        print(f"The paper's own figures are not in {SHARED}, so they are not shown.")
        return
    papers = pd.read_csv(SHARED / "paper_tables.csv").set_index(KEYS).add_prefix("paper_")
    cells = cells.merge(papers.reset_index(), on=KEYS, validate="one_to_one")
    publish(args, "validation.md", "paper summary", summary_table(cells))
    publish(args, "validation.md", "paper theory", theory_table(cells))
    publish(args, "paper-tables.md", "table 1", cell_table(cells.query("covariates == 'X'")))
    publish(args, "paper-tables.md", "table 2", cell_table(cells.query("covariates == 'X+Z'")))
    if args.write:
        plot(cells, DOCS.parent / "images" / "paper-tables.png")


if __name__ == "__main__":
    main()
