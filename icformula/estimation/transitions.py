"""What a model of several transitions needs beyond a plain one: more bases, and enough nodes.

Each transition's baseline is chosen and checked on a plain fit to what was seen of it. That fit is
too crude for estimates, but it shows the shape of the hazard.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from icformula import thresholds
from icformula.engine.baselines import Baseline, Bernstein
from icformula.engine.basis import Basis
from icformula.engine.covariates import Covariates
from icformula.engine.outcomes import Outcomes
from icformula.engine.paths import PathLayout
from icformula.engine.selection import choose_baseline, design_effect, simplest_basis
from icformula.engine.solution import Solution, fit, scaled_pinv, solve
from icformula.errors import ConvergenceError
from icformula.estimation.fitter import Fitter

_QUADRATURE_ERROR = 0.003  # in model-based standard errors
HIGHEST_ORDER = 24
_NEARLY_INFINITE = 10.0


def stated_bases(baseline: Baseline, outcomes: Outcomes) -> tuple[Basis, ...]:
    """Knots that the user leaves open go at each transition's own events."""
    if outcomes.transitions is None:
        return (baseline.basis(outcomes).with_breaks(outcomes.breaks),)
    bases = []
    for seen, (start, end) in zip(_followed(outcomes), _supports(outcomes), strict=True):
        seen, ends = seen.expanded(), [end] if start is None else [outcomes.times().min(), end]
        left, entry = np.append(seen.left, ends), np.pad(seen.entry, (0, len(ends)))
        right = np.pad(seen.right, (0, len(ends)), constant_values=np.inf)
        wanted = baseline if seen.n_events else Bernstein(1)
        bases.append(wanted.basis(Outcomes.as_given(left, right, entry)).reaching(end, start))
    return tuple(bases)


def choose_bases(fitter: Fitter, target: Covariates) -> tuple[Basis, ...]:
    """As for a plain model, except with few events, and for deaths that can hide an event."""
    outcomes, bases = fitter.cohort.outcomes, []
    sampled = outcomes[target.rows].by_transition()
    for k, (seen, (start, end)) in enumerate(
        zip(_followed(outcomes), _supports(outcomes), strict=True)
    ):
        degree = sampled[k].n_events // (thresholds.EVENTS_PER_DEGREE * target.n_strata)
        if k and degree < 3:
            basis = Bernstein(max(degree, 1)).basis(seen)
        elif k and outcomes.has_unseen_events:
            basis = _smooth_unless_heaped(fitter, target, k, seen, start)
        else:
            simplest = fit_separately(fitter, target, k, simplest_basis(seen, target.n_strata))
            basis = _smooth_from_origin(choose_baseline(simplest, seen), seen)
        bases.append(basis.reaching(end, start))
    return tuple(bases)


def _smooth_unless_heaped(
    fitter: Fitter, target: Covariates, k: int, seen: Outcomes, start: float | None
) -> Basis:
    """Steps at single deaths would claim them for this transition, so steps must fit far better."""
    smooth = replace(seen, is_rounded=np.zeros_like(seen.is_rounded))
    simplest = simplest_basis(smooth, target.n_strata)
    # A cubic that reaches back to `start` is stiffer, so it is judged in that form. With `jumps`,
    # the richer bases get no knots before the times that are seen.
    simplest = replace(simplest.reaching(simplest.knots[-1], start), jumps=True)
    curve = choose_baseline(fit_separately(fitter, target, k, simplest), smooth)
    steps = choose_baseline(curve, seen) if seen.is_rounded.any() else curve
    gain = (steps.loglik - curve.loglik) / design_effect(curve)
    cost = thresholds.COST_OF_A_STEP * (len(steps.parameters) - len(curve.parameters))
    return (steps if gain > cost else curve).layout.basis


def _smooth_from_origin(chosen: Solution, seen: Outcomes) -> Basis:
    """The chosen basis, carried smoothly back to time 0 if that fits about as well.

    A plain fit needs only the level of the baseline at the visits. Here its shape before them
    matters too, since an early event has longer to be hidden by death.
    """
    basis = chosen.layout.basis
    if seen.entry.min() > 0 or seen.is_ordered:
        return basis
    smooth = basis if basis.degree == 3 else Bernstein(min(basis.size, 3)).basis(seen)
    smooth = smooth.reaching(basis.knots[-1], start=0)
    other = solve(
        replace(chosen.likelihood, layout=chosen.layout.with_basis(smooth)),
        chosen.scaling,
        chosen.weights,
    )
    loss = (chosen.loglik - other.loglik) / design_effect(chosen)
    return smooth if other.converged and loss < thresholds.SMOOTHING_LOSS else basis


def fit_separately(fitter: Fitter, target: Covariates, k: int, basis: Basis) -> Solution:
    """The plain fit of transition k, on the rows that were followed for it."""
    seen, whole = fitter.cohort.outcomes.by_transition()[k], target.of_transition(k)
    followed = whole.on(whole.rows[seen.is_followed[whole.rows]])
    layout, weights = (
        followed.lay_out(seen, (basis,), fitter.family),
        fitter.cohort.sampling.fit_weights,
    )
    return fit(layout, followed, fitter.scaling(whole, seen), weights)


def with_nodes(solution: Solution, nodes: int | None) -> Solution:
    """By the same doublings as `choose_nodes`, so that both reach the same maximum."""
    while isinstance(layout := solution.layout, PathLayout) and layout.order < (nodes or 0):
        solution = solution.refit(layout.with_order(2 * layout.order))
    return solution


def choose_nodes(solution: Solution) -> tuple[Solution, int | None]:
    """Double the quadrature's nodes until that would move no estimate.

    The Newton step under the finer rule has the length sqrt(g' I^-1 g), in standard errors. No
    function of the parameters moves further than that.
    """
    while isinstance(layout := solution.layout, PathLayout) and solution.converged:
        finer = layout.with_order(2 * layout.order)
        at = solution.parameters[:, None], solution.weights[:, None]
        gradient = replace(solution.likelihood, layout=finer).evaluate(*at, second=False).gradient
        inverse = solution.inverse_information
        if finer.order > HIGHEST_ORDER:
            # An increment is infinite if all who reach it have an event. It grows with the order.
            kept = (inverse.diagonal() > 0) & (solution.parameters < _NEARLY_INFINITE)
            inverse = scaled_pinv(solution.information * np.outer(kept, kept))
        if np.sum(gradient * (inverse @ gradient)) < _QUADRATURE_ERROR**2:
            return solution, layout.order
        if finer.order > HIGHEST_ORDER:
            raise ConvergenceError(
                "Some subjects' hazards are so high that the unseen times cannot be integrated "
                "out. Check the covariates for extreme values, or use fewer terms or a simpler "
                "baseline."
            )
        solution = solution.refit(finer)
    return solution, None


def _followed(outcomes: Outcomes) -> list[Outcomes]:
    """Only some subjects are followed for death after the event, so only theirs are its times."""
    seen = outcomes.by_transition()
    if outcomes.has_unseen_events:
        after = seen.pop()
        seen.append(after[after.is_followed | after.is_event])
    return seen


def _supports(outcomes: Outcomes) -> Sequence[tuple[float | None, float]]:
    """Where each baseline must end, and where it must start if that is before its own times.

    Nobody is known to have had the event before the first visits. The hazard of death after it is
    carried back to that time, since a level of its own would not be identified.
    """
    transitions = outcomes.transitions
    assert transitions is not None
    last = transitions.ending.last_seen
    end = float(np.where(outcomes.is_event, outcomes.right, last).max())
    if transitions.is_illness_death:
        return [(None, end), (None, end), (float(outcomes.entry.min()), float(last.max()))]
    return [(None, end)] * len(transitions.names)
