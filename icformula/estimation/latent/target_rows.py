"""The target's columns for rows whose X is unknown, encoded as the sample's were."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from icformula.cohort.assays import assayed, calls_on
from icformula.cohort.cohort import Cohort
from icformula.engine.covariates import Covariates
from icformula.formula.assay_calls import DETECTED
from icformula.formula.assay_text import highest_below
from icformula.formula.encoding import Encoding, ModelMatrix
from icformula.formula.execution import learnt_by, run
from icformula.formula.formulaic_compat import unwrap
from icformula.formula.terms import term_text
from icformula.formula.variables import prepare_like
from icformula.utils.arrays import Floats, Ints, Mask

_ROWS_AT_ONCE = 2**18
_FEW_STEPS = 20
_HALVINGS = 36


class Limits(NamedTuple):
    of_rows: Floats  # the highest value that each sampled row below its limit may have; else NaN
    lowest: float
    cuts: Floats  # that the grid should have
    is_summed: Mask  # the sampled rows whose limit is above a value that others had measured


@dataclass(frozen=True)
class Columns:
    cohort: Cohort
    matrix: ModelMatrix

    @property
    def names(self) -> list[str]:
        assert self.cohort.formula.latent is not None
        return list(self.cohort.formula.latent.variables)

    @cached_property
    def sample(self) -> pd.DataFrame:
        """Values below a detection limit all stand at one point, which is under every limit."""
        kinds = {name: self.matrix.encoding.kinds[name] for name in self.names}
        sample = prepare_like(self.cohort.frame.iloc[self.cohort.target_rows], kinds)
        if self.limits is None:
            return sample
        return sample.mask(np.isfinite(self.limits.of_rows)[:, None], self.limits.lowest)

    @cached_property
    def limits(self) -> Limits | None:
        """None unless some of the sample is below a detection limit."""
        if not (calls := calls_on(self.cohort, self.names[0], DETECTED)):
            return None
        values, below = assayed(self.cohort, calls[0].text, self.cohort.target_rows)
        learnt = learnt_by(DETECTED, calls[0].text, self.cohort.learnt)
        if not (learnt and below.any()):
            return None
        of_rows = highest_below(np.where(below, values, np.nan))
        distinct = np.unique(of_rows[below])
        cuts = np.append(
            distinct[: _FEW_STEPS * (len(distinct) <= _FEW_STEPS)], highest_below(learnt["limit"])
        )
        return Limits(of_rows, learnt["limits"][0], cuts, of_rows >= values[~below].min())

    @cached_property
    def _encoding(self) -> Encoding:
        """Without any column of limits, so that every subject has the usual one."""
        return self.matrix.encoding.without_laboratory(self.names)

    @cached_property
    def _reads(self) -> dict[str, set[str]]:
        """The variables of each term that involves X."""
        terms, kinds = self._encoding.terms.terms, self._encoding.kinds
        reads = {
            term_text(t): {n for factor in t for n in factor.values() if n in kinds} for t in terms
        }
        return {
            text: variables
            for text, variables in reads.items()
            if not variables.isdisjoint(self.names)
        }

    @property
    def involves(self) -> Mask:
        return np.array([term in self._reads for term in self.matrix.terms])

    @cached_property
    def pattern(self) -> Ints:
        """Rows share a pattern if they agree in the cheap variables that X interacts with."""
        partners = sorted(set().union(*self._reads.values()) - set(self.names))
        if not partners:
            return np.zeros(len(self.cohort.frame), dtype=int)
        return self.cohort.frame.groupby(partners, observed=True, sort=False).ngroup().to_numpy()

    def of_cohort(self) -> Covariates:
        rows = np.arange(len(self.cohort.frame))
        source = np.zeros_like(rows)
        source[self.cohort.target_rows] = np.arange(len(self.sample))
        return self._encode(rows, self.sample.iloc[source])

    def at_grid(self, values: pd.DataFrame) -> Floats:
        """Patterns by the columns that involve X, by points."""
        first, points = np.unique(self.pattern, return_index=True)[1], np.arange(len(values))
        found = np.empty((len(first), self.involves.sum(), len(points)))
        for patterns in np.array_split(
            np.arange(len(first)), 1 + found[:, 0].size // _ROWS_AT_ONCE
        ):
            encoded = self._encode(
                np.repeat(first[patterns], len(points)), values.iloc[np.tile(points, len(patterns))]
            )
            found[patterns] = (
                encoded.matrix[:, self.involves]
                .reshape(len(patterns), len(points), -1)
                .transpose(0, 2, 1)
            )
        return found

    @cached_property
    def jumps(self) -> Floats:
        """Where a factor such as quantiles(X, 4) changes, found by bisection."""
        encoding, name, found = self._encoding, self.names[0], [np.empty(0)]
        if encoding.kinds[name] or len(self.names) > 1:
            return found[0]
        values = np.unique(self.sample[name].to_numpy(dtype=float))

        def at(code: str, points: Floats) -> np.ndarray:
            no_limits = dict.fromkeys(self.matrix.encoding.kinds.keys() - encoding.kinds, np.nan)
            table, state = pd.DataFrame({name: points, **no_limits}), copy.deepcopy(encoding.state)
            return np.asarray(unwrap(run(code, table, self.cohort.context, state)))

        for factor in encoding.terms.factors():
            if factor.method != "python" or {name} != set(factor.values()) & set(encoding.kinds):
                continue
            levels = at(factor.text, values)
            if (
                levels.ndim == 1
                and 0 < len(steps := np.flatnonzero(levels[1:] != levels[:-1])) <= _FEW_STEPS
            ):
                below, above = values[steps], values[steps + 1]
                for _ in range(_HALVINGS):
                    is_before = at(factor.text, middle := (below + above) / 2) == levels[steps]
                    below, above = (
                        np.where(is_before, middle, below),
                        np.where(is_before, above, middle),
                    )
                found.append(above)
        return np.concatenate(found)

    def _encode(self, rows: Ints, values: pd.DataFrame) -> Covariates:
        encoding = self._encoding
        frame = self.cohort.frame[list(encoding.kinds)].iloc[rows]
        return encoding.apply(
            frame.assign(**{n: values[n].array for n in self.names}), self.cohort.context
        )
