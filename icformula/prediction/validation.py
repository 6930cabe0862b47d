"""Validation: what users hold after judging a model's predictions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from icformula.errors import ArgumentError, UnavailableError, quote
from icformula.notes import Note, serious_notes
from icformula.presentation.printout import show
from icformula.storage.description import Fields

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Validation:
    """The result of ``validate`` or ``cross_validate``, of a model or of a :class:`Signature`.

    Attributes
    ----------
    calibration : pandas.DataFrame
        For each time, model and group of predicted risk: its ``share`` of the cohort, the mean
        ``predicted`` risk, and the ``observed`` risk with its interval.
    decision_curve : pandas.DataFrame
        For each time and threshold, the net benefit of treating those whose predicted risk reaches
        it, and of treating everyone. Its unit is true cases found per subject.
    notes : list of Note
    """

    def __init__(
        self,
        measures: pd.DataFrame,
        calibration: pd.DataFrame,
        decision_curve: pd.DataFrame,
        header: Fields,
        notes: list[Note],
    ) -> None:
        self._measures, self._header = measures, header
        self.calibration, self.decision_curve, self.notes = calibration, decision_curve, notes

    def __repr__(self) -> str:
        table = self._measures.to_string(float_format="{:.4f}".format, index_names=False)
        return show(self._header, table, self.notes)

    def summary(self) -> pd.DataFrame:
        """The ``estimate``, ``se``, ``lower`` and ``upper`` limit of each measure.

        The rows are ``concordance`` and ``calibration slope``, and for each time ``AUC at 5``,
        ``Brier score at 5``, ``observed/expected at 5`` and ``observed risk at 5``. Those of a
        second model start with ``versus:``. Then come ``gain in concordance`` and its like, which
        are positive if the first model is better. So a gain in the Brier score is its fall.
        """
        return self._measures.copy()

    def plot(self, time: float | None = None, *, ax: Sequence[Axes] | None = None) -> Any:
        """Draw the calibration and the decision curve at one time, by default the last.

        It draws on `ax`, which is a pair of axes, or else on a new figure, and returns the pair.
        """
        from icformula.prediction import plots  # matplotlib is slow to load

        if self.calibration.empty:
            raise UnavailableError("The plots show risks by a time. Validate again, with times=.")
        times = self.calibration.index.unique("time").tolist()
        if time is not None and time not in times:
            raise ArgumentError(f"time={time!r} was not validated. Choose from {quote(times)}.")
        time = times[-1] if time is None else time
        groups, curves = self.calibration.xs(time), self.decision_curve.xs(time)
        return plots.validation(groups, curves, time, serious_notes(self.notes), ax)
