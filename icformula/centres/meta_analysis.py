"""meta_analysis: one coefficient, pooled over the fits of several centres."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from icformula import thresholds
from icformula.centres.fitting import by_centre, left_out_note
from icformula.centres.meaning import check_meanings, owner, unit_notes
from icformula.centres.random_effects import WeightedMean, half_width, i_squared, reml
from icformula.centres.record import Record
from icformula.errors import ArgumentError, DataError, check_fraction, quote, suggest, warn
from icformula.fit import Estimator, Fit
from icformula.inference.wald import ratio_names, wald_columns
from icformula.notes import Note, serious_notes
from icformula.postestimation.hypotheses import ratio_column
from icformula.presentation.labels import Block, Labels, Line, blocks
from icformula.presentation.numbers import format_p, format_ratio, ratio_decimals
from icformula.presentation.printout import show
from icformula.storage.stored_fit import StoredFit
from icformula.tables.columns import level_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POOLED = ("Fixed effect", "Random effects", "Prediction")


def meta_analysis(
    fits: Mapping[Any, Fit] | Iterable[Fit],
    term: str,
    *,
    level: float = 0.95,
    estimator: Estimator | None = None,
    same_scale: bool = True,
) -> MetaAnalysis:
    """Pool one coefficient over independent centres, with fixed and with random effects.

    Parameters
    ----------
    fits : dict or list
        A fit for each centre, from :meth:`Model.fit_by`, :func:`open_fit` or :func:`pool`.
    term : str
        A coefficient, or a term or a variable that has only one.
    level : float
        The coverage of the intervals.
    estimator : {"update", "ipw", "mle", "likelihood"}, optional
        By default, and where a centre lacks it, each centre's best.
    same_scale : bool
        Refuse fits whose SDs, cut points, knots or detection limits differ, and give a note if
        the variable seems to be in other units. False pools them as they are, as for an effect per
        SD of each centre. Other families or reference levels are always refused.

    Notes
    -----
    The variance between centres is estimated by REML. The random-effects interval is Hartung and
    Knapp's. It and the prediction interval have k - 1 degrees of freedom, for k centres. All agree
    with ``rma(yi, sei=, test="knha")`` in R's metafor.

    Examples
    --------
    >>> import icformula as icf
    >>> cohort = icf.simulate(3000).assign(centre=["a", "b", "c"] * 1000)
    >>> fits = icf.Model("Surv_ic(L, R) ~ Z", cohort).fit_by("centre", variance="sandwich")
    >>> list(icf.meta_analysis(fits, "Z").summary().index)
    ['a', 'b', 'c', 'Fixed effect', 'Random effects', 'Prediction']
    """
    check_fraction("level", level)
    given = _named(fits)
    coefficient, estimators = _coefficient(given, term), _estimators(given, estimator)
    left_out = {
        centre: reason
        for stored in given.values()
        for centre, reason in Record.of(stored).failed.items()
        if centre not in given
    }
    for centre, stored in given.items():
        if reason := _why_unusable(stored, coefficient, estimators[centre]):
            left_out[centre] = reason
    used = {centre: stored for centre, stored in given.items() if centre not in left_out}
    notes = [left_out_note(centre, reason) for centre, reason in left_out.items()]
    if len(used) < 2:
        problem = f"A meta-analysis needs two centres, but {len(used)} can give '{coefficient}'."
        raise DataError(" ".join([problem, *notes[:3]]))
    notes += check_meanings(used, coefficient, same_scale)
    notes += unit_notes(used, coefficient) if same_scale else []

    rows = {c: _row(stored, coefficient, estimators[c], level) for c, stored in used.items()}
    centres = pd.DataFrame.from_dict(rows, orient="index")
    notes += [*_notes(used, coefficient, centres), *_light_centre_notes(centres, level)]
    for note in notes:
        warn(note)
    return MetaAnalysis(coefficient, centres, next(iter(used.values())), level, left_out, notes)


class MetaAnalysis:
    """The result of :func:`meta_analysis`.

    Attributes
    ----------
    term : str
        The coefficient that was pooled.
    estimate, se : float
        The random-effects mean of the log ratios, and Hartung and Knapp's standard error.
    tau2 : float
        The variance of the centres' true log ratios.
    i2 : float
        The share of the estimates' variance that is due to `tau2`, from 0 to 1.
    q, p_heterogeneity : float
        Cochran's test that all centres have the same effect.
    left_out : dict
        The reason for each centre that is not pooled.
    notes : list of Note
    """

    def __init__(
        self,
        term: str,
        centres: pd.DataFrame,
        model: StoredFit,
        level: float,
        left_out: dict[str, str],
        notes: list[Note],
    ) -> None:
        self.term, self.left_out, self.notes = term, left_out, notes
        self._model, self._level = model, level
        y, v, k = centres["estimate"].to_numpy(), centres["se"].to_numpy() ** 2, len(centres)
        self.tau2 = reml(y, v)
        fixed, random = WeightedMean.of(y, v, 0), WeightedMean.of(y, v, self.tau2)
        self.estimate, self.se = random.estimate, random.hartung_knapp_se
        self.i2 = i_squared(v, self.tau2)
        self.q, self.p_heterogeneity = fixed.q, float(chdtrc(k - 1, fixed.q))

        estimates = np.array([fixed.estimate, self.estimate, self.estimate])
        se = np.array([fixed.se, self.se, np.sqrt(self.se**2 + self.tau2)])
        df = np.array([np.inf, k - 1, k - 1])
        pooled = pd.DataFrame(wald_columns(estimates, se, level, model.family.r, df), POOLED)
        pooled.loc["Prediction", "p_value"] = np.nan
        pooled["cases"] = centres["cases"].sum()
        centres = centres.assign(
            weight_fixed=fixed.weights / fixed.weights.sum(),
            weight_random=random.weights / random.weights.sum(),
        )
        self._table = pd.concat([centres, pooled]).rename_axis("centre")

    def __repr__(self) -> str:
        fields = [("Term", self.term), ("Method", _METHOD), ("Spread", self._heterogeneity())]
        table = self._as_text().to_string(index_names=False)
        return show(fields, table, [*self.notes, *self._remarks()])

    def summary(self) -> pd.DataFrame:
        """A row for each centre, and then ``Fixed effect``, ``Random effects`` and ``Prediction``.

        The columns are those of :meth:`Fit.summary`, the ``cases`` in the fit, each centre's
        ``estimator``, and its shares ``weight_fixed`` and ``weight_random``. The prediction
        interval is for the true effect in a new centre.
        """
        return self._table.copy()

    def plot(self, *, labels: Mapping[Any, str] | None = None, ax: Axes | None = None) -> Axes:
        """Draw the forest plot, with cases and weights.

        `labels` rename the term and the centres as in :func:`regression_table`. A centre's name
        alone is a key too. An arrow marks an interval that runs off the axis.
        """
        from icformula.centres.plot import forest  # matplotlib is slow to load
        from icformula.presentation import figures

        named = Labels.checked(labels)
        renamed = self._centre_labels(named)
        remarks = [*serious_notes(self.notes), *self._remarks()]
        if any(note.code == "own_scales" for note in self.notes):
            named = replace(named, within="within centre")
            remarks.append("The centres differ in their SDs, cut points or other scales.")
        text = self._as_text().drop(columns="p").rename(index=renamed)
        left_out = [renamed.get(centre, centre) for centre in self.left_out]
        ax = forest(self._table, text, left_out, ax)
        title = figures.ratio_title(ratio_column(self._model), self._level)
        ax.set_xlabel(f"{title}\n{self._heterogeneity()}", **figures.LITERAL)
        ax.set_title(self._label(named), pad=20, **figures.LITERAL)
        return figures.with_notes(ax, remarks)

    def _remarks(self) -> list[str]:
        """This often happens by chance in sound data, so it is shown, but is no warning."""
        fixed, random, _ = (self._table["upper"] - self._table["lower"]).iloc[-3:]
        text = (
            "The centres happen to agree so closely that the random-effects interval is narrower "
            "than the fixed one. Rely on the wider of the two."
        )
        return [text] if random < fixed else []

    def _centre_labels(self, labels: Labels) -> dict[str, str]:
        """Centres that fitted alone have no column, so any that is not in the model may be it."""
        by, variables, found = Record.of(self._model).by, self._model.encoding.kinds, {}
        for key, label in labels.given.items():
            if isinstance(key, tuple) and (key[0] == by if by else key[0] not in variables):
                key = key[-1]
            found[level_label(key)] = str(label)
        return found

    def _line(self, labels: Labels) -> tuple[Block, Line]:
        return next(
            (block, line)
            for block in blocks(self._model, labels)
            for line in block.lines
            if line.coefficient == self.term
        )

    def _label(self, labels: Labels) -> str:
        block, line = self._line(labels)
        against = "".join(f" against {x.label}" for x in block.lines if x.coefficient is None)
        return line.label if len(block.lines) == 1 else f"{block.label}: {line.label}{against}"

    def _heterogeneity(self) -> str:
        p_value = format_p(self.p_heterogeneity)
        p_value = f"= {p_value}" if p_value[0] == "0" else f"{p_value[0]} {p_value[1:]}"
        return f"I² = {self.i2:.0%}, τ² = {self.tau2:.2g}, p {p_value}"

    def _as_text(self) -> pd.DataFrame:
        table, ratio = self._table, ratio_names(self._model.family.r)[0]
        ends = table[[ratio, f"{ratio}_lower", f"{ratio}_upper"]].to_numpy()
        ratios = [format_ratio(row, decimals=ratio_decimals(ends)) for row in ends]
        cases = "Cases" if self._line(Labels())[1].cases is None else "Cases, all groups"
        text = {
            cases: [f"{n:,}" for n in table["cases"][:-1]] + [""],
            f"{self._model.ratio_heading} ({100 * self._level:.4g}% CI)": ratios,
            "p": map(format_p, table["p_value"]),
            **{
                f"Weight, {kind}": ("" if np.isnan(w) else f"{w:.1%}" for w in table[column])
                for kind, column in [("fixed", "weight_fixed"), ("random", "weight_random")]
            },
        }
        return pd.DataFrame({name: list(cells) for name, cells in text.items()}, table.index)


_METHOD = "inverse variance; random effects by REML, with Hartung and Knapp's interval"


def _named(fits: Any) -> dict[str, StoredFit]:
    is_list = not isinstance(fits, Mapping)
    if is_list:
        fits = dict(enumerate(fits, start=1)) if isinstance(fits, Iterable) else {}
    if not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ArgumentError(
            "meta_analysis takes a dict with a fit for each centre, as Model.fit_by gives. Read "
            "saved fits with open_fit."
        )
    recorded = {Record.of(fit._stored).name: fit for fit in fits.values()}
    if is_list and all(recorded) and len(recorded) == len(fits):
        fits = recorded
    named = {level_label(centre): fit._stored for centre, fit in fits.items()}
    if len({*named, *POOLED}) < len(fits) + len(POOLED):
        raise ArgumentError(f"Give each centre a name of its own, other than {quote(POOLED)}.")
    return named


def _coefficient(fits: Mapping[str, StoredFit], term: str) -> str:
    if not isinstance(term, str):
        raise ArgumentError(f"term is the name of one coefficient, not {term!r}.")
    known = dict.fromkeys(name for stored in fits.values() for name in stored.columns)
    if term in known:
        return term
    found: dict[str, None] = {}
    for stored in fits.values():
        with suppress(ArgumentError):
            found |= dict.fromkeys(stored.by_transition()[0].coefficient_names(term))
    if len(found) > 1:
        raise ArgumentError(f"'{term}' has several coefficients. Pool one of {quote(found)}.")
    if not found:
        raise ArgumentError(f"No fit has the term '{term}'. {suggest(term, known)}")
    return next(iter(found))


def _estimators(fits: Mapping[str, StoredFit], asked: str | None) -> dict[str, str]:
    if not any(asked in stored.estimators for stored in fits.values()):
        next(iter(fits.values())).estimator(asked)  # refuses it, with the reason
    chosen = {}
    for centre, stored in fits.items():
        chosen[centre] = stored.estimator(asked if asked in stored.estimators else None)
        if asked is None and Record.of(stored).shares_update:
            chosen[centre] = stored.estimators[0]  # the centres' updates would be dependent
    return chosen


def _why_unusable(stored: StoredFit, coefficient: str, estimator: str) -> str | None:
    if coefficient not in stored.columns:
        return f"Its fit has no coefficient '{coefficient}'."
    if owner(stored, coefficient)[1] in Record.of(stored).altered:
        return f"It lacks a reference level or a term, so '{coefficient}' means something else."
    if np.isnan(stored.estimates["se"].loc[estimator, coefficient]):
        return "Its estimate rests on too few subjects for a standard error."
    if any(n.code == "hardly_identified" for n in serious_notes(stored.notes, [coefficient])):
        return f"Its data hardly identify '{coefficient}', and its own fit says not to report it."
    return None


def _light_centre_notes(table: pd.DataFrame, level: float) -> list[Note]:
    """Hartung and Knapp's interval counts every centre alike in its degrees of freedom."""
    y, v = table["estimate"].to_numpy(), table["se"].to_numpy() ** 2
    weights = WeightedMean.of(y, v, reml(y, v)).weights
    light = weights < thresholds.LIGHT_CENTRE * weights.mean()
    if not light.any():
        return []
    of_all, of_rest = half_width(y, v, level), half_width(y[~light], v[~light], level)
    if max(of_all, of_rest) <= thresholds.OTHER_WIDTH * min(of_all, of_rest):
        return []
    text = (
        f"Only {weights[light].sum() / weights.sum():.1%} of the weight is in "
        f"{quote(table.index[light])}, yet without that the random-effects interval would be "
        f"{of_rest / of_all:.2g} times as wide. Pool the other centres alone, and report that too."
    )
    return [Note(text, "light_centres", serious=True)]


def _row(stored: StoredFit, coefficient: str, estimator: str, level: float) -> dict[str, Any]:
    found = stored.estimates.sel(estimator=estimator, term=coefficient)
    df = found["df"].values if "df" in found else None  # of a fit to imputed tables
    figures = wald_columns(found["estimate"].values, found["se"].values, level, stored.family.r, df)
    row: dict[str, Any] = {name: float(value) for name, value in figures.items()}
    return row | {"cases": owner(stored, coefficient)[0].profile["cases"], "estimator": estimator}


def _notes(fits: Mapping[str, StoredFit], coefficient: str, table: pd.DataFrame) -> Iterator[Note]:
    estimators, records = table["estimator"], {c: Record.of(fit) for c, fit in fits.items()}
    yield from by_centre(
        {c: serious_notes(fit.notes, [coefficient], estimators[c]) for c, fit in fits.items()}
    )
    differences = {
        "estimators": estimators.to_dict(),
        "ratios": {centre: fit.ratio_heading for centre, fit in fits.items()},
        "terms": {
            centre: " + ".join(sorted({*fit.encoding.columns.values(), *records[centre].dropped}))
            for centre, fit in fits.items()
        },
    }
    for what, values in differences.items():
        if len(kinds := dict.fromkeys(values.values())) > 1:
            each = (f"{kind} in {quote(c for c in values if values[c] == kind)}" for kind in kinds)
            yield Note(f"The centres have different {what}: {'; '.join(each)}.", "centres_differ")
    updated = [c for c in fits if records[c].shares_update and estimators[c] == "update"]
    sharing = {
        "have subjects or clusters in other centres too. Give each of those one centre": [
            centre for centre in fits if records[centre].n_shared
        ],
        "were updated by one working model. Leave estimator= out": updated if updated[1:] else [],
        "have the very same estimate. Check that no fit is there twice": list(
            table.index[table.duplicated(["estimate", "se"], keep=False)]
        ),
    }
    for problem, centres in sharing.items():
        if centres:
            text = f"The intervals take the centres as independent, but {quote(centres)} {problem}."
            yield Note(text, "dependent_centres", serious=True)
