"""Allocation: the probabilities, what they promise, and the draw."""

from __future__ import annotations

import os
from bisect import bisect_left
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from icformula import thresholds
from icformula.allocation.budget import Budget
from icformula.allocation.drawing import draw_exactly, lay_out_plates
from icformula.allocation.precision import Precision
from icformula.design.two_phase import TwoPhase
from icformula.errors import ArgumentError, DataError, check_count, check_fraction, suggest, warn
from icformula.inference.wald import ratio_names
from icformula.limits import MAX_SEED
from icformula.notes import Note
from icformula.presentation.numbers import as_spreadsheet_text
from icformula.presentation.printout import show_fields, show_notes
from icformula.tables.columns import level_label
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.files import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SAMPLED, PROBABILITY, AVAILABLE = "sampled", "probability", "available"
_WAVE, _PLACE = "wave", ["plate", "position"]
_FOR_CASES = 0.95, 0.5  # of a case-cohort sample: all cases if they fit, or one control each


class Subjects(NamedTuple):
    """The user's table, and who is in it."""

    frame: pd.DataFrame
    of_row: Ints
    ids: pd.Index  # or else the rows' labels


@dataclass(frozen=True)
class Question:
    """The coefficients that the study is for."""

    effects: dict[str, float]  # to detect
    units: dict[str, str]  # such as " per SD of X"
    family_r: float
    alpha: float
    described: list[tuple[str, str]]  # the model, and what is known of its unknowns

    def in_words(self, term: str) -> str:
        ratio, effect = ratio_names(self.family_r)[0].replace("_", " "), self.effects[term]
        return f"{ratio} {np.exp(effect):.3g} (log {effect:.3g}){self.units[term]}"


class Allocation:
    """Each subject's chance of being assayed, as :func:`allocate` returns it.

    Print it to see how the guesses were read.

    Attributes
    ----------
    size : int
        The number of assays, in all waves.
    design : TwoPhase
        The design for :class:`Model`, once the table from :meth:`draw` has its assays.
    notes : list of Note
        What the reader must know.
    """

    def __init__(
        self,
        subjects: Subjects,
        question: Question,
        budget: Budget,
        precision: Precision,
        design: TwoPhase,
        notes: list[Note],
        size: int | None,
        power: float | None,
    ) -> None:
        self._subjects, self._question, self._budget = subjects, question, budget
        self._precision, self.design, self.notes = precision, design, notes
        size = self.size_for(power) if power is not None else size
        assert size is not None
        budget.check(size)
        self.size, self._chances = int(size), budget.best_chances(precision, size)

    @property
    def probability(self) -> pd.Series:
        """Each row's chance of being assayed, in any wave. It is 0 without a specimen."""
        subjects = self._subjects
        return pd.Series(self._chances[subjects.of_row], subjects.frame.index, name=PROBABILITY)

    @property
    def terms(self) -> list[str]:
        """The coefficients that the probabilities were chosen for."""
        return list(self._question.effects)

    def summary(self, term: str | None = None, *, power: float = 0.8) -> pd.DataFrame:
        """Compare the allocation with a case-cohort sample of its size, and with the full cohort.

        Both samples are analysed by the update. The case-cohort sample has every case, unless it
        would do better with as many non-cases as cases.

        Parameters
        ----------
        term : str, optional
            A coefficient. By default, the first of the effects.
        power : float
            The power with which the detectable ratio is detected.

        Returns
        -------
        pandas.DataFrame
            A row for each design. It has the ``assays``, the ``cases`` expected among them, the
            planned ``se`` of the log ratio, the ``power``, and the ``detectable_ratio`` that is
            nearest to 1. ``assays_saved`` is how many more a case-cohort sample needs for that se.
        """
        check_fraction("power", power)
        k, budget = self._position(term), self._budget
        usual, usual_se = self._case_cohort(self.size, k)
        se = np.array([self._se(self._chances)[k], usual_se, np.sqrt(self._precision.full[k])])
        sizes = range(int(budget.included.sum()), budget.most)
        matching = sizes.start + bisect_left(
            sizes, True, key=lambda size: self._case_cohort(size, k)[1] <= se[0] * (1 + 1e-9)
        )
        sign = -1 if self._effects[k] < 0 else 1
        assayed = np.array([budget.assays(self._chances), usual, np.ones(len(usual))])
        columns = {
            "assays": [self.size, self.size, len(usual)],
            "cases": np.rint(assayed @ budget.is_case).astype(int),
            "se": se,
            "power": self._power(self._effects[k], se),
            "detectable_ratio": np.exp(sign * (self._z + ndtri(power)) * se),
            "assays_saved": [matching - self.size, 0, 0],
        }
        return pd.DataFrame(
            columns, pd.Index(["allocation", "case-cohort", "full cohort"], name="design")
        )

    def size_for(self, power: float) -> int:
        """The fewest assays with which each effect that is not 0 is detected with this power."""
        check_fraction("power", power)
        budget, is_real = self._budget, self._effects != 0
        if not is_real.any():
            raise ArgumentError("No budget gives power against an effect of 0. State another.")

        def least_power(size: int) -> float:
            se = self._se(budget.best_chances(self._precision, size))
            return self._power(self._effects, se)[is_real].min()

        if (best := least_power(budget.most)) < power:
            raise ArgumentError(
                f"No budget gives a power of {power:g}: with all {budget.most:,} assays it is "
                f"{best:.3f}. Ask for less power, or for a larger effect."
            )
        sizes = range(budget.least, budget.most)
        return sizes.start + bisect_left(sizes, power, key=least_power)

    def plot(self, term: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the power against the number of assays, beside that of a case-cohort sample.

        Parameters
        ----------
        term : str, optional
            A coefficient. By default, the first of the effects.
        ax : matplotlib Axes, optional
        """
        from icformula.allocation.plot import power_curves  # matplotlib is slow to load

        k, budget = self._position(term), self._budget
        first, last = max(budget.least, self.size // 8), min(3 * self.size, budget.most)
        sizes = np.unique(np.append(np.geomspace(first, last, 24).round(), self.size))
        errors = {
            "Allocation": [self._se(budget.best_chances(self._precision, n))[k] for n in sizes],
            "Case-cohort sample": [self._case_cohort(n, k)[1] for n in sizes],
            "Full cohort": np.full(len(sizes), np.sqrt(self._precision.full[k])),
        }
        powers = {name: self._power(self._effects[k], np.array(se)) for name, se in errors.items()}
        name = self.terms[k]
        title = f"{name}: {self._question.in_words(name)}"
        return power_curves(pd.DataFrame(powers, sizes), self.size, title, self.notes, ax)

    def draw(
        self,
        seed: int,
        *,
        plate_size: int | None = None,
        laboratory: str | os.PathLike[str] | None = None,
    ) -> pd.DataFrame:
        """Draw exactly :attr:`size` subjects, each with their own probability.

        Parameters
        ----------
        seed : int
            The same seed draws the same subjects. The order of the rows does not matter, if
            ``id=`` or the index names them.
        plate_size : int, optional
            The most specimens that a plate takes. A wave's plates then have equal numbers of cases,
            and of non-cases, to within one. Their positions are random.
        laboratory : path, optional
            Write a CSV file of the subjects to assay now. It has only their IDs, and any plates
            and positions, in a random order that does not show who is a case.

        Returns
        -------
        pandas.DataFrame
            A copy of the cohort, with the columns ``sampled`` and ``probability``. Where they
            apply, it also has ``available``, ``plate``, ``position`` and, after the first,
            ``wave``. Keep the whole table: the analysis needs it.
        """
        check_count("seed", seed, 0, MAX_SEED)
        frame, of_row, ids = self._subjects
        budget = self._budget
        for name in (n for n in (SAMPLED, PROBABILITY) if n in frame and not budget.measured.any()):
            raise DataError(f"The table has a column '{name}' of its own. Rename it for draw().")
        # A later wave gets other random numbers from the same seed.
        rng = np.random.default_rng([seed, self.size, int(budget.measured.sum())])
        by_id = np.argsort([level_label(label) for label in ids], kind="stable")
        chances = budget.assays(self._chances) * ~budget.measured
        new = rng.permutation(by_id[draw_exactly(chances[by_id], rng)])
        is_new = np.isin(of_row, new)
        drawn = frame.assign(
            **{SAMPLED: budget.measured[of_row] | is_new, PROBABILITY: self._chances[of_row]}
        )
        if budget.measured.any():
            waves = self._earlier(_WAVE) if _WAVE in frame else 1 * budget.measured[of_row]
            drawn[_WAVE] = np.where(is_new, waves.max() + 1, waves)
        listed = pd.DataFrame({ids.name or "row": ids[new].to_flat_index()})
        if plate_size is not None:
            check_count("plate_size", plate_size, 1, MAX_SEED)
            plate, position = lay_out_plates(budget.is_case[new], plate_size, rng)
            listed[_PLACE] = np.column_stack([self._earlier("plate").max() + plate, position])
            for name in _PLACE:
                added = listed[name].set_axis(new).reindex(of_row, fill_value=0).to_numpy()
                numbers = self._earlier(name) + added
                drawn[name] = pd.arrays.IntegerArray(numbers, mask=numbers == 0)
            listed = listed.sort_values(_PLACE)
            _warn_of_unequal_waves(budget.is_case[budget.measured], budget.is_case[new])
        if laboratory is not None:
            if not ids.is_unique:
                raise DataError("The rows' labels repeat, so give allocate() the subjects' id=.")
            with replacing(laboratory) as path:
                listed.map(as_spreadsheet_text).to_csv(path, index=False)
        return drawn

    def __repr__(self) -> str:
        budget, question = self._budget, self._question
        counts = {
            "assayed already": budget.measured,
            "included": budget.included,
            "without a specimen": ~budget.available,
        }
        of_cohort = "".join(f"; {who.sum():,} {name}" for name, who in counts.items() if who.any())
        more = f", so {self.size - budget.measured.sum():,} more" * bool(budget.measured.any())
        fields = [
            *question.described,
            *(("To detect", f"{term}: {question.in_words(term)}") for term in question.effects),
            (
                "Cohort",
                f"{len(budget.is_case):,} subjects, {budget.is_case.sum():,} cases{of_cohort}",
            ),
            ("Assays", f"{self.size:,}{more}, with a floor of {budget.floor(self.size):.3g}"),
            ("Test", f"two-sided, at {question.alpha:.3g}; detectable with 80% power"),
        ]
        tables = [
            self.summary(term)
            .rename_axis(None)
            .rename_axis(columns=term)
            .to_string(float_format="{:.3f}".format)
            for term in question.effects
        ]
        return "\n\n".join(filter(None, [show_fields(fields), *tables, show_notes(self.notes)]))

    def _earlier(self, name: str) -> Ints:
        """What earlier waves wrote in a column. It is 0 for the rows that they did not draw."""
        frame, of_row, _ = self._subjects
        if name not in frame:
            return np.zeros(len(frame), dtype=np.int64)
        numbers = pd.to_numeric(frame[name].astype(object).mask(frame[name].isna(), 0), "coerce")
        if numbers.isna().any() or numbers[~self._budget.measured[of_row]].any():
            raise DataError(f"The table has a column '{name}' of its own. Rename it for draw().")
        return numbers.to_numpy(dtype=np.int64)

    @property
    def _effects(self) -> Floats:
        return np.array(list(self._question.effects.values()))

    @property
    def _z(self) -> float:
        return -float(ndtri(self._question.alpha / 2))

    def _position(self, term: str | None) -> int:
        terms = self.terms
        if term is not None and term not in terms:
            raise ArgumentError(f"There is no effect for '{term}'. {suggest(term, terms)}")
        return 0 if term is None else terms.index(term)

    def _se(self, chances: Floats) -> Floats:
        return np.sqrt(self._precision.variance(self._budget.surplus(chances)))

    def _power(self, effect: Floats, se: Floats) -> Floats:
        return ndtr(effect / se - self._z) + ndtr(-effect / se - self._z)

    def _case_cohort(self, size: float, k: int) -> tuple[Floats, float]:
        """Its chances, and the standard error of one coefficient."""
        options = (self._budget.case_cohort_chances(size, share) for share in _FOR_CASES)
        return min(((chances, self._se(chances)[k]) for chances in options), key=lambda o: o[1])


def _warn_of_unequal_waves(earlier_is_case: Mask, new_is_case: Mask) -> None:
    if not (len(earlier_is_case) and len(new_is_case)):
        return
    earlier, new = earlier_is_case.mean(), new_is_case.mean()
    if abs(earlier - new) > thresholds.UNEQUAL_WAVES:
        text = (
            f"Cases are {new:.0%} of this wave's assays, and were {earlier:.0%} of the earlier "
            "ones. Any drift between the waves would look like an effect. Analyse the assay inside "
            "batch_adjusted(..., plate), which costs some of the planned precision."
        )
        warn(Note(text, "unequal_waves", serious=True))
