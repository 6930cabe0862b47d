"""The point estimates that a specification gives. Nothing here judges the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from icformula.cohort.cohort import Cohort
from icformula.engine.solution import Solution
from icformula.estimation.fitter import Fitter
from icformula.estimation.latent.fitting import LatentFit, fit_latent
from icformula.estimation.shift_errors import with_shift_errors
from icformula.estimation.specification import Specification, WorkingModel
from icformula.estimation.transitions import with_nodes
from icformula.estimation.treatments import treated
from icformula.formula.encoding import ModelMatrix
from icformula.inference.working import Working, WorkingPair, stack


@dataclass(frozen=True)
class Trials:
    """The fits that choosing has already made. They only save time."""

    working: Sequence[WorkingPair] = ()
    target: Solution | None = None
    latent: LatentFit | None = None


@dataclass(frozen=True)
class SharedFits:
    """What all target models of one cohort share."""

    specification: Specification
    fitter: Fitter
    working: Working | None

    @property
    def cohort(self) -> Cohort:
        return self.fitter.cohort

    @property
    def estimators(self) -> list[str]:
        if self.cohort.design is None:
            return ["mle"]
        return ["ipw", "update"] if self.working else ["ipw"]

    @property
    def no_update(self) -> str | None:
        if self.working is None and self.cohort.working:
            return "no term of the working model could be fitted"
        return self.cohort.no_update


@dataclass(frozen=True)
class Fits:
    shared: SharedFits
    matrix: ModelMatrix
    target: Solution
    trials: Trials

    @cached_property
    def latent(self) -> LatentFit | None:
        """Found on first use, since it is slow and few methods need it."""
        if (density := self.shared.specification.density) is None:
            return None
        fitter = self.shared.fitter
        return self.trials.latent or fit_latent(fitter, self.matrix, self.target, density)


def fit(
    cohort: Cohort, matrix: ModelMatrix, specification: Specification, trials: Trials | None = None
) -> Fits:
    trials = trials or Trials()
    shared = fit_shared(cohort, specification, trials)
    target = trials.target or with_nodes(shared.fitter.fit_target(matrix), specification.nodes)
    return Fits(shared, matrix, with_shift_errors(target, matrix, shared.fitter), trials)


def fit_shared(cohort: Cohort, specification: Specification, trials: Trials) -> SharedFits:
    fitter = Fitter(cohort, specification.family, specification.bases, specification.likelihood)
    plan = cohort.plan.independent
    models = zip(cohort.working, specification.working, strict=True)
    pairs = trials.working or [
        fit_working(fitter, matrix, model) for matrix, model in models if model.columns
    ]
    working = (
        stack(pairs, plan.sampling, plan.statuses, specification.least_new_share) if pairs else None
    )
    working = working and replace(working, auxiliary_leverage=cohort.auxiliary_leverage)
    return SharedFits(specification, fitter, working)


def fit_working(fitter: Fitter, matrix: ModelMatrix, model: WorkingModel) -> WorkingPair:
    counts = fitter.cohort.counts_in(matrix)
    return fitter.fit_pair(treated(matrix.covariates, matrix.names, model.treatments, counts))
