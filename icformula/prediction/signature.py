"""Signature: what users hold after select. It is a fit whose offset is the markers' score."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from icformula.design.designs import Design
from icformula.errors import FileError, UnavailableError, warn
from icformula.estimation.request import Missing
from icformula.notes import Note, serious_notes
from icformula.postestimation.prediction import PredictionKind, predict
from icformula.prediction.cross_validation import cross_validate
from icformula.prediction.external import validate
from icformula.prediction.markers import MARKERS, new_data_notes, with_score
from icformula.prediction.tuning import FORMAT_VERSION, Selection
from icformula.prediction.validation import Validation
from icformula.presentation.printout import show
from icformula.storage.netcdf import write_netcdf
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import as_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VARIABLES = {"coef", "mean", "sd", "gaps", "frequency", "path", "held_out_loglik"}
_ATTRIBUTES = {"format_version", "chosen_penalty", "l1_ratio", "folds", "seed"}
_MOST_PRINTED = 40


class Signature:
    """The result of :func:`select`, or of :func:`open_fit` on the file that it saved.

    It has no standard errors, intervals or p-values, since the usual ones would ignore the
    selection. Judge it by :meth:`cross_validate` and :meth:`validate`.
    """

    def __init__(self, stored: StoredFit, recipe: Selection | None = None) -> None:
        self._stored, self._recipe = stored, recipe
        self._markers = markers = stored.tree[MARKERS].to_dataset()
        if markers.attrs.get("format_version", 0) > FORMAT_VERSION:
            raise FileError("The signature was saved by a newer icformula: upgrade icformula.")
        if absent := sorted(
            (_VARIABLES - set(markers.data_vars)) | (_ATTRIBUTES - set(markers.attrs))
        ):
            raise FileError(f"The signature is incomplete: it lacks {absent[0]}. Save it again.")

    def __repr__(self) -> str:
        markers, attrs = self._markers, self._markers.attrs
        method = {0: "ridge", 1: "lasso"}.get(
            attrs["l1_ratio"], f"elastic net, l1_ratio {attrs['l1_ratio']:g}"
        )
        how = f", the best of {markers.sizes['penalty']}" * (markers.sizes["penalty"] > 1)
        counts = f"{int((markers['coef'] != 0).sum()):,} of {markers.sizes['marker']:,} selected"
        if n_gaps := int(markers["gaps"].sum()):
            counts += f"; {n_gaps:,} gaps in the sample have their marker's mean"
        header = [
            ("Model", self.formula),
            *((name, text) for name, text in self._stored.header.items() if name != "Target"),
            (
                "Penalty",
                f"{method}, {self.penalty:.3g}{how}; {attrs['folds']} folds, seed {attrs['seed']}",
            ),
            ("Markers", counts),
        ]
        formats = {"coef": "{:.4g}".format, "per_sd": "{:.3f}".format, "frequency": "{:.2f}".format}
        table = self.summary().to_string(
            formatters=formats, na_rep="", index_names=False, max_rows=_MOST_PRINTED
        )
        return show(header, table if self.coef.any() else "", self.notes)

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return str(self._stored.tree.attrs["formula"])

    @property
    def coef(self) -> pd.Series:
        """Of the clinical terms and then all markers, in the data's units. One left out has 0."""
        clinical = self._stored.estimates["estimate"][0].to_series()
        both = [part for part in (clinical, self._markers["coef"].to_series()) if len(part)]
        return pd.concat(both).rename("coef").rename_axis("term")

    @property
    def frequency(self) -> pd.Series:
        """The share of the folds in which each marker was selected, at the chosen penalty."""
        return self._markers["frequency"].to_series()

    @property
    def penalty(self) -> float:
        """The penalty that was chosen."""
        return float(self._markers.attrs["chosen_penalty"])

    @property
    def path(self) -> xr.Dataset:
        """By ``penalty``: each marker's coefficient ``per_sd``, and the ``held_out_loglik``.

        The log-likelihood is counted from that of the largest penalty.
        """
        return self._markers[["path", "held_out_loglik"]].rename(path="per_sd")

    @property
    def notes(self) -> list[Note]:
        """What a reader must know, as :class:`Note`."""
        return self._stored.notes

    def summary(self) -> pd.DataFrame:
        """The clinical terms, and then the selected markers from the strongest to the weakest.

        Beside ``coef``, a marker has its coefficient ``per_sd`` of the cohort, and its
        :attr:`frequency`.
        """
        markers = self._markers[["coef", "sd", "frequency"]].to_dataframe().query("coef != 0")
        markers.insert(1, "per_sd", markers["coef"] * markers.pop("sd"))
        markers = markers.sort_values("per_sd", key=abs, ascending=False)
        clinical = self.coef.iloc[: len(self._stored.columns)].to_frame()
        return pd.concat([clinical, markers]).rename_axis("term")

    def predict(
        self,
        newdata: Any,
        times: ArrayLike | None = None,
        kind: PredictionKind = "survival",
        *,
        since: float | None = None,
        outcome: str | int | None = None,
    ) -> xr.Dataset:
        """As :meth:`Fit.predict`, with only the ``estimate``. ``kind="risk"`` is the absolute risk.

        The new data need the clinical variables and the selected markers. A gap gets the marker's
        mean in the cohort that was fitted.
        """
        frame = with_score(self._stored, as_frame(newdata))
        found = predict(self._stored, frame, times, kind, 0.95, None, since, None, outcome)
        for note in new_data_notes(self._stored, frame):
            warn(note)
        del found.attrs["level"]
        return found[["estimate"]]

    def validate(
        self,
        data: Any,
        design: Design | None = None,
        times: ArrayLike | None = None,
        *,
        versus: Any = None,
        since: float | Literal["entry"] | None = None,
        level: float = 0.95,
        missing: Missing = "raise",
        check_unit: bool = True,
        **rows: Any,
    ) -> Validation:
        """Judge the signature on another cohort, as :meth:`Fit.validate` does."""
        return validate(
            self._stored, data, design, times, versus, since, level, None, missing, check_unit, rows
        )

    def cross_validate(
        self,
        times: ArrayLike | None = None,
        *,
        versus: Any = None,
        since: float | Literal["entry"] | None = None,
        folds: int = 10,
        seed: int = 0,
        level: float = 0.95,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Validation:
        """As :meth:`Model.cross_validate`, with the whole selection repeated inside each fold.

        That includes the standardisation and the choice of the penalty. By default, `versus` is the
        model without the markers, so the result has the gains that the markers bring.
        """
        if self._recipe is None:
            raise UnavailableError(
                "This needs the cohort, and a saved signature holds no subject-level data. Call "
                "select() again: the same seed gives the same signature."
            )
        versus = self._recipe.clinical if versus is None else versus
        return cross_validate(
            self._recipe, times, versus, since, folds, seed, level, None, n_jobs, progress
        )

    def plot(self, *, ax: Sequence[Axes] | None = None) -> Any:
        """Draw the coefficients and the held-out log-likelihood against the penalty.

        It draws on `ax`, which is a pair of axes, or else on a new figure, and returns the pair.
        """
        from icformula.prediction import plots  # matplotlib is slow to load

        return plots.path(self.path, self.penalty, serious_notes(self.notes), ax)

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save it for :func:`open_fit`. A failure leaves any earlier file whole."""
        write_netcdf(self._stored.tree, path)
