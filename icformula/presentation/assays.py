"""The table of a laboratory's batches, and what a fit did about limits and batches, in words."""

from __future__ import annotations

import html
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from icformula.cohort.assay_checks import Batches
from icformula.formula.assay_calls import DETECTED, assay_calls, unwrapped
from icformula.formula.execution import learnt_by
from icformula.formula.storage import load_terms
from icformula.notes import Choice
from icformula.presentation.numbers import decimals_for, format_p
from icformula.storage.stored_fit import StoredFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUESTIONS = {
    "drift": "Drift (do the batches differ, given case status?)",
    "imbalance": "Imbalance (do their shares of cases differ?)",
    "cases": "Cases (do those outside the subcohort differ from those inside?)",
}
_MOST_LABELS = 30


class AssayCheck(pd.DataFrame):
    """The result of :meth:`Model.check_assay`: a DataFrame with a row for each batch.

    Attributes
    ----------
    tests : pandas.DataFrame
        The ``statistic``, ``df`` and ``p_value`` of ``drift``, ``imbalance`` and ``cases``.
    """

    _metadata: ClassVar[list[str]] = ["tests", "_batches"]

    @classmethod
    def of(cls, batches: Batches) -> AssayCheck:
        check = cls(batches.table())
        check.tests, check._batches = batches.tests(), batches
        return check

    @property
    def _constructor(self) -> Any:
        return pd.DataFrame

    def __repr__(self) -> str:
        return f"{self._rounded().to_string()}\n\n{self._answers()}"

    def _repr_html_(self) -> str:
        return f"{self._rounded().to_html()}<pre>{html.escape(self._answers())}</pre>"

    def _rounded(self) -> pd.DataFrame:
        decimals = decimals_for(float(self._batches.wells.values.std()) / 10, 2)
        return pd.DataFrame(self).round(dict.fromkeys(self.columns, decimals) | {"below": 3})

    def _answers(self) -> str:
        p_values = {name: format_p(p) for name, p in self.tests["p_value"].items()}
        return "\n".join(
            f"{_QUESTIONS[name]}: "
            + (f"p {p[0]} {p[1:]}" if p[:1] in ("<", ">") else f"p = {p}" if p else "no test")
            for name, p in p_values.items()
        )

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each batch's non-cases and cases, with their medians. Drift moves both alike.

        A triangle is a value below the detection limit, and is drawn at the limit.
        """
        from icformula.presentation import figures  # matplotlib is slow to load

        wells, labels, handles = self._batches.wells, self._batches.labels, {}
        ax = figures.axes(ax, width=float(np.clip(0.55 * len(labels), 6, 12)))
        jitter = np.random.default_rng(0).uniform(-0.13, 0.13, len(wells.values))
        for is_case, name in enumerate(["Non-cases", "Cases"]):
            rows, color, side = (
                wells.is_case == is_case,
                figures.COLORS[is_case],
                0.4 * is_case - 0.2,
            )
            x, y = (wells.batch + side + jitter)[rows], wells.values[rows]
            for marker, marked in [(".", ~wells.below[rows]), ("v", wells.below[rows])]:
                ax.plot(x[marked], y[marked], marker, color=color, alpha=0.35, markersize=4)
            medians = pd.Series(y).groupby(wells.batch[rows]).median()
            ends = medians.index + side - 0.18, medians.index + side + 0.18
            handles[name] = ax.hlines(medians, *ends, color=color, linewidth=2.5)
        shown = range(0, len(labels), -(-len(labels) // _MOST_LABELS))
        rotation = 90 if sum(len(labels[k]) for k in shown) > 60 else 0
        ax.set_xticks(shown, [labels[k] for k in shown], rotation=rotation, **figures.LITERAL)
        ax.set_xlabel(self._batches.batch, **figures.LITERAL)
        ax.set_ylabel(self._batches.variable, **figures.LITERAL)
        figures.legend(ax, handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
        return ax


def assay_choices(stored: StoredFit) -> Iterator[Choice]:
    """Each is also a sentence of the Methods."""
    calls = assay_calls(load_terms(stored.tree.attrs["encoding"]).factors())
    for call in sorted(calls, key=lambda call: call.function != DETECTED):
        if not (learnt := learnt_by(call.function, call.text, stored.learnt)):
            continue
        name = unwrapped(call.text)
        if call.function == DETECTED:
            limits = " to ".join(dict.fromkeys(f"{limit:.4g}" for limit in learnt["limits"]))
            share = f"{learnt['share_as_measured']:.0%}"
            among = f"an estimated {share} of the cohort"
            if stored.tree.attrs.get("model_based"):
                among = f"{share} of the matched sample"
            text = (
                f"In {among}, {name} was at "
                f"or below its detection limit ({limits}){', or blank' * call.takes_blanks}. Those "
                "subjects shared one level of risk, and the others had their measured values."
            )
            if not learnt["share"]:
                text = f"No value of {name} was at or below its detection limit ({limits})."
            yield Choice("detection_limit", text, f"the limit and blanks= in {call.text}")
        else:
            censored = ", censored at the detection limit" * ("detected(" in call.text)
            text = (
                f"We subtracted from {name} the shift of its {call.second_text}, for each of "
                f"{len(learnt['batches']):,} batches. The shifts came from a regression on batch "
                f"and case status{censored}, and the standard errors allow for their error."
            )
            yield Choice("batches", text, "leave batch_adjusted() out")
        if learnt["common_limit"] is not None:
            text = (
                f"Cases and non-cases had unequal detection limits of {name}"
                f"{' after that adjustment' * (call.function != DETECTED)}, so we raised the lower "
                f"ones to {learnt['common_limit']:.4g}. That put {learnt['share']:.0%} of the "
                "cohort below the limit."
            )
            switch = "own_limits=TRUE in detected()"
            yield Choice("common_limit", text, switch, f"lower limits of {name} raised")
