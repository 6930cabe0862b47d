"""Cumulative incidences and the probabilities of states, for a fit with several transitions.

For someone who is event-free at s, let A_k(u) be the cumulative hazard of transition k since s, and
S(u) = exp(-sum of A_k(u)) over the transitions that leave that first state. Then

    incidence of k by t        F_k = integral over (s, t] of  S(u) dA_k(u)
    alive after the event      integral over (s, t] of  S(u) exp(-(A_2(t) - A_2(u))) dA_0(u)
    death after the event      F_0, less the line above

Each integral is a sum over nodes, as in the likelihood.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from icformula.engine.covariates import Covariates
from icformula.engine.outcomes import DAY_ZERO
from icformula.engine.quadrature import Quadrature
from icformula.errors import check_choice
from icformula.postestimation.curves import Curves, Slopes
from icformula.storage.stored_fit import StoredFit
from icformula.storage.transition_lookup import parameters_by_transition
from icformula.utils.arrays import Floats, Ints

EVENT_FREE, ALIVE_AFTER = "event-free", "alive after event"

_ORDER, _PARTS = 4, 8
_EARLY_CELLS = 0.25 ** np.arange(2, 7)  # of the follow-up, for those at very high risk
_CELLS_AT_ONCE = 2**20


def state_names(stored: StoredFit) -> list[str]:
    """The states whose probabilities add up to 1."""
    first, *others = stored.transitions
    return [EVENT_FREE, ALIVE_AFTER if stored.tree.attrs["illness_death"] else first, *others]


def _mixtures(stored: StoredFit) -> dict[str, list[int]]:
    """What outcome= can name, as a sum of the integrals: each F_k, and then alive after."""
    names = stored.transitions
    if not stored.tree.attrs["illness_death"]:
        return dict(zip(names, np.eye(len(names), dtype=int).tolist(), strict=True))
    by_name = dict(zip(names, [[1, 0, 0], [0, 1, 0], [1, 0, -1]], strict=True))
    return by_name | {ALIVE_AFTER: [0, 0, 1], "any death": [1, 1, -1]}


@dataclass(frozen=True, kw_only=True)
class Incidence(Curves):
    """One probability F, as curves whose load is -log(1 - F).

    The coefficients and the covariance are those of all transitions.
    """

    transitions: tuple[Curves, ...]
    columns: tuple[Ints, ...]  # that each transition has of the event's matrix
    parameters: tuple[Ints, ...]  # of each, among all
    n_first: int  # the transitions that leave the event-free state
    mixture: list[int] | None  # None is the incidence of any of those
    main: int  # the transition that gives an upper limit before the first events

    @classmethod
    def of(cls, stored: StoredFit, estimator: str | None, outcome: Any) -> Incidence:
        """The risk of an outcome. For EVENT_FREE, it is the risk of leaving that state."""
        mixtures, views = _mixtures(stored), stored.by_transition()
        if outcome is not EVENT_FREE:
            check_choice("outcome", outcome := stored.outcome_name(outcome), list(mixtures))
        mixture, names = (
            None if outcome is EVENT_FREE else mixtures[outcome],
            list(views[0].columns),
        )
        n_first = 2 if stored.tree.attrs["illness_death"] else len(views)
        main = max(np.flatnonzero((mixture or [1])[:n_first]).tolist(), default=0)
        transitions = tuple(Curves.saved(view, estimator) for view in views)
        of_main = {name: getattr(transitions[main], name) for name in ("increments", "at_risk")}
        return cls(
            **vars(Curves.saved(stored, estimator)) | of_main,
            transitions=transitions,
            columns=tuple(np.array(list(map(names.index, view.columns)), int) for view in views),
            parameters=tuple(parameters_by_transition(stored.tree)),
            n_first=n_first,
            mixture=mixture,
            main=main,
        )

    def relative_risk(self, covariates: Covariates) -> Floats:
        return self.transitions[self.main].relative_risk(self._of_transition(covariates, self.main))

    def slopes(self, covariates: Covariates, times: Floats, hazard: bool) -> Iterator[Slopes]:
        assert not hazard and covariates.pieces is None
        if any(curves.basis.knots[0] == DAY_ZERO for curves in self.transitions):
            times = np.maximum(times, DAY_ZERO)  # the risk at time 0 includes events on day 0
        for stratum in np.unique(covariates.stratum):
            rows = np.flatnonzero(covariates.stratum == stratum)
            nodes = _Nodes.of(self.transitions, self.n_first, self.first_entry[stratum], times)
            parameters = np.concatenate(
                [self._in_stratum(k, stratum) for k in range(len(self.transitions))]
            )
            n_blocks = min(
                1 + len(rows) * nodes.hazards[0][..., 0].size // _CELLS_AT_ONCE, len(rows)
            )
            for block in np.array_split(rows, n_blocks):
                in_block = covariates.on(covariates.rows[block])
                by_transition = [
                    self._of_transition(in_block, k) for k in range(len(self.transitions))
                ]
                yield Slopes(block, parameters, *self._load_of(by_transition, stratum, nodes))

    def leaving(self, covariates: Covariates, times: Floats) -> Iterator[Slopes]:
        for k, transition in enumerate(self.transitions[: self.n_first]):
            for slopes in transition.leaving(self._of_transition(covariates, k), times):
                yield slopes._replace(parameters=self.parameters[k][slopes.parameters])

    def _load_of(
        self, covariates: list[Covariates], stratum: int, nodes: _Nodes
    ) -> tuple[Floats, Floats]:
        """A transition's linear predictor acts as the log of all its increments does."""
        pairs = list(zip(self.transitions, covariates, strict=True))
        increments = [curves.relative_risk(x) * curves.increments[stratum] for curves, x in pairs]
        load, by_increments = nodes.load(increments, self.mixture)
        gradient = []
        for (curves, x), scaled, slope in zip(pairs, increments, by_increments, strict=True):
            by_predictor = np.einsum("itm,im->it", slope, scaled)[..., None]
            gradient += [by_predictor * (x.matrix - curves.center)[:, None]]
            gradient += [slope * curves.relative_risk(x)[..., None]]
        return load, np.concatenate(gradient, axis=2)

    def _of_transition(self, covariates: Covariates, k: int) -> Covariates:
        matrix, offset = covariates.matrix[:, self.columns[k]], None if k else covariates.offset
        return replace(covariates, matrix=matrix, offset=offset)

    def _in_stratum(self, k: int, stratum: int) -> Ints:
        terms, increments = np.split(self.parameters[k], [len(self.columns[k])])
        return np.append(terms, increments.reshape(len(self.horizon), -1)[stratum])


@dataclass(frozen=True)
class _Nodes:
    """Each transition's basis at the nodes, as in paths.py: times by nodes by functions."""

    exposures: list[Floats]  # since the start; for death after the event, until the time
    hazards: list[Floats]  # of the transitions that leave the event-free state
    totals: list[Floats]  # their exposures at the times themselves: times by functions

    @classmethod
    def of(
        cls, transitions: tuple[Curves, ...], n_first: int, start: float, times: Floats
    ) -> _Nodes:
        bases, starts = [curves.basis for curves in transitions], np.full(len(times), start)
        grids = [Quadrature.of(basis, _ORDER, _PARTS, bases).grid for basis in bases[:n_first]]
        grid = np.unique(np.concatenate([*grids, start + (grids[0][-1] - start) * _EARLY_CELLS]))
        places, weights = (array.T for array in Quadrature(grid, _ORDER).nodes(starts, times))

        def at_nodes(function: Any) -> Floats:
            return function(places.ravel()).reshape(*places.shape, -1)

        exposures = [at_nodes(b.continued) - b.continued(starts)[:, None] for b in bases[:n_first]]
        exposures += [b.continued(times)[:, None] - at_nodes(b.continued) for b in bases[n_first:]]
        return cls(
            [np.maximum(exposure, 0) for exposure in exposures],
            [at_nodes(b.continued_slope) * weights[..., None] for b in bases[:n_first]],
            [np.maximum(b.continued(times) - b.continued(starts), 0) for b in bases[:n_first]],
        )

    def load(
        self, increments: list[Floats], mixture: list[int] | None
    ) -> tuple[Floats, list[Floats]]:
        """-log(1 - F) by row and time, and its gradient by each transition's `increments`.

        Those are given for each row, and include its relative risk.
        """
        total = sum(
            scaled @ basis.T for scaled, basis in zip(increments, self.totals, strict=False)
        )
        gradient = [np.zeros((*np.shape(total), scaled.shape[1])) for scaled in increments]
        if mixture is None:
            for slope, basis in zip(gradient, self.totals, strict=False):
                slope += basis
            return np.asarray(total), gradient

        n_first = len(self.hazards)
        loads = [
            np.tensordot(a, b, (1, 2)) for a, b in zip(increments, self.exposures, strict=True)
        ]
        hazards = [
            np.tensordot(a, b, (1, 2)) for a, b in zip(increments, self.hazards, strict=False)
        ]
        left = np.sum(loads[:n_first], axis=0)
        surviving = np.exp(left.min(axis=2, keepdims=True) - left)
        # Scaled so that the incidences and S add up to 1 exactly, however high the risk is.
        leaving = np.sum(surviving * sum(hazards), axis=2)
        scale = np.divide(-np.expm1(-total), leaving, out=np.ones_like(leaving), where=leaving > 0)
        surviving *= scale[..., None]

        value = np.zeros_like(leaving)
        for k in np.flatnonzero(mixture).tolist():
            made, at_risk, share = k, range(n_first), mixture[k] * surviving
            if k == n_first:  # alive after the event
                made, at_risk, share = 0, range(n_first + 1), share * np.exp(-loads[k])
            paths = share * hazards[made]
            value += paths.sum(axis=2)
            gradient[made] += _over_nodes(share, self.hazards[made])
            for other in at_risk:
                gradient[other] -= _over_nodes(paths, self.exposures[other])
        value = np.clip(value, 0, 1 - 1e-15)
        return -np.log1p(-value), [slope / (1 - value)[..., None] for slope in gradient]


def _over_nodes(weights: Floats, basis: Floats) -> Floats:
    return (weights.transpose(1, 0, 2) @ basis).transpose(1, 0, 2)
