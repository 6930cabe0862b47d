"""A maximum of the full likelihood, in the form of any other fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from icformula.design.sampling import Sampling
from icformula.engine.latent import LatentLikelihood
from icformula.engine.layout import Layout
from icformula.engine.likelihood import Likelihood
from icformula.engine.scaling import Scaling
from icformula.engine.solution import Solution, maximize_off_saddles, scaled_pinv
from icformula.inference.influence import fit_inflation
from icformula.utils.arrays import Floats, Ints


@dataclass(frozen=True)
class LatentSolution(Solution):
    """The target's part of a maximised full likelihood.

    Its `likelihood` has the posterior means of the columns that involve X. That is no basis for
    estimates, but it shows which subjects each coefficient rests on.
    """

    joint: LatentLikelihood
    joint_parameters: Floats
    joint_information: Floats

    @classmethod
    def solved(
        cls, joint: LatentLikelihood, scaling: Scaling, weights: Floats, start: Floats
    ) -> LatentSolution:
        parameters, converged, at, _ = maximize_off_saddles(joint, weights, start)
        assert at.information is not None
        parameters, information = parameters[:, 0], at.information[..., 0]
        target = np.r_[: len(scaling.matrix), joint.n_terms : len(parameters)]
        with np.errstate(all="ignore"):
            likelihood = Likelihood(
                joint.layout, joint.expected_covariates(parameters), joint.offset
            )
        return cls(
            *(
                likelihood,
                scaling,
                weights,
                parameters[target],
                information[np.ix_(target, target)],
            ),
            *(float(at.value[0]), bool(converged[0]), joint, parameters, information),
        )

    @property
    def target_positions(self) -> Ints:
        """Where the coefficients and the increments are among the joint parameters."""
        return np.r_[: self.n_terms, self.joint.n_terms : len(self.joint_parameters)]

    @cached_property
    def joint_inverse(self) -> Floats:
        free = np.r_[: self.joint.n_terms, self.target_positions[self._free_increments]]
        inverse = np.zeros_like(self.joint_information)
        inverse[np.ix_(free, free)] = scaled_pinv(self.joint_information[np.ix_(free, free)])
        return inverse

    @cached_property
    def inverse_information(self) -> Floats:
        return self.joint_inverse[np.ix_(self.target_positions, self.target_positions)]

    def inflation(self, sampling: Sampling) -> Floats:
        """For every subject, as in any fit to the whole cohort."""
        factors = fit_inflation(self, sampling.fully_measured())
        return np.pad(factors, [(0, sampling.n_subjects - len(factors)), (0, 0)], constant_values=1)

    def refit(
        self, layout: Layout, weights: Floats | None = None, tolerance: float | None = None
    ) -> Solution:
        assert layout is self.layout and weights is not None
        return self.solved(self.joint, self.scaling, weights, self.joint_parameters)
