"""Estimates, labelled and back in the user's units, as the one tree behind a Fit."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag
from xarray.indexes import PandasIndex

from icformula._version import __version__
from icformula.cohort.arguments import BY_ROW
from icformula.design.designs import dump_design
from icformula.design.plan import STATUSES
from icformula.engine.solution import PartialSolution, Solution
from icformula.estimation.analysis import Analysis, Result
from icformula.estimation.fits import SharedFits
from icformula.estimation.latent.estimator import LikelihoodEstimator
from icformula.formula.encoding import ModelMatrix
from icformula.formula.storage import dump_encoding
from icformula.inference.estimators import Inference
from icformula.inference.proportionality import trend_score
from icformula.notes import Note
from icformula.storage.baselines import Variables, baselines
from icformula.storage.description import model_fields, name_bases, with_strata
from icformula.storage.kept_data import keep_columns, keep_history
from icformula.storage.netcdf import FORMAT, FORMAT_VERSION
from icformula.storage.notes_in_tree import dump_notes
from icformula.storage.profile import profile
from icformula.utils.arrays import Floats
from icformula.utils.records import to_json


@dataclass(frozen=True)
class TreeBuilder:
    analysis: Analysis
    _indexes: dict[str, tuple[PandasIndex, xr.Variable]] = field(default_factory=dict)

    @property
    def shared(self) -> SharedFits:
        return self.analysis.shared

    @property
    def result(self) -> Result:
        return self.analysis.result

    @cached_property
    def matrix(self) -> ModelMatrix:
        """Strata without baselines are left out: nothing needs them, and they may name subjects."""
        matrix, encoding = self.result.matrix, self.result.matrix.encoding
        if self.target.layout.has_baselines:
            return matrix
        terms = replace(encoding.terms, strata=())
        kinds = {name: encoding.kinds[name] for name in terms.variables(encoding.kinds)}
        return replace(matrix, encoding=replace(encoding, terms=terms, kinds=kinds, strata=["all"]))

    @property
    def target(self) -> Solution:
        return self.result.solution

    @property
    def inference(self) -> Inference:
        return self.result.inference

    def build(self, notes: Sequence[Note], keep_data: bool) -> xr.DataTree:
        cohort, inference, options = self.shared.cohort, self.inference, self.analysis.options
        specification = self.shared.specification
        chose_baseline = specification.baseline_source != "stated"
        self._label(
            estimator=self.analysis.estimators,
            term=self.matrix.names,
            term_bis=self.matrix.names,
            stratum=self.matrix.encoding.strata,
            sampling_stratum=cohort.plan.tally.strata,
            status=STATUSES,
        )
        groups = {
            "estimates": self._estimates(),
            **{
                name: self._dataset(variables, **attrs)
                for name, (variables, attrs) in baselines(self.analysis).items()
            },
            "sampling": self._sampling(),
        }
        if self.target.n_terms and specification.has_baselines:
            groups["proportionality"] = self._proportionality()
        if inference.gain:
            groups["update"] = self._update()
        if (likelihood := self.result.likelihood) is not None:
            groups["likelihood"] = self._agreement(likelihood)
        if inference.converged is not None:
            groups["draws"] = self._draws(np.flatnonzero(inference.converged))
        if keep_data:
            groups["data"] = keep_columns(cohort.whole_frame)
        if keep_data and cohort.history:
            groups["history"] = keep_history(cohort.history, cohort.changing)

        family, names = specification.family, cohort.outcomes.names
        baseline = name_bases(self.shared.fitter.bases, cohort) + (
            ", chosen automatically" if chose_baseline else ""
        )
        if not specification.has_baselines:
            baseline = "none"
        if isinstance(self.target, PartialSolution):
            baseline += "; the coefficients are from Cox's partial likelihood"
        density = likelihood.fit.description if likelihood else None
        fields = model_fields(cohort, family, self._working_models, baseline, density)
        if not specification.has_baselines:
            fields = with_strata(fields, self.target.layout, specification.likelihood)
        attrs = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "icformula_version": __version__,
            "formula": cohort.formula.text,
            "design": dump_design(cohort.design),
            **{name: cohort.formula.by_row_text.get(name, "") for name in BY_ROW},
            "changing": json.dumps(cohort.changing) if cohort.changing else "",
            "transitions": json.dumps(names) if names[1:] else "",
            "illness_death": int(cohort.outcomes.has_unseen_events),
            "family_r": family.r,
            "baseline": specification.bases[0].label,
            "variance": options.variance,
            "model_based": int(inference.is_model_based),
            "gain": options.gain,
            "partial_likelihood": int(specification.likelihood != "sieve"),
            "auto_baseline": int(chose_baseline),
            "cleaned": 1,
            "small_sample": int(options.small_sample),
            "tame": int(options.tame),
            "withhold": int(options.withhold),
            "seed": int(options.seed),
            "draws": int(options.draws) if options.resamples else 0,
            "failed_draws": inference.n_failed,
            "dropped_subjects": cohort.n_dropped,
            "weightless_rows": cohort.n_weightless,
            "widened": json.dumps(self._widened()),
            "specification": to_json(specification),
            "loglik": self.target.loglik,
            "description": json.dumps(fields),
            "profile": json.dumps(profile(cohort, self.matrix.by_transition()[0])),
            **dump_notes(notes),
            "encoding": dump_encoding(self.matrix.encoding, cohort.context),
        }
        tree = xr.DataTree()  # its constructor would copy each child
        tree.children = {name: xr.DataTree(group) for name, group in groups.items()}
        tree.attrs = attrs
        return tree

    def _widened(self) -> dict[str, str]:
        """Why each widened interval was."""
        why = {"skew": self.inference.widened, "few subjects": self.result.reliability.widened}
        return {self.matrix.names[k]: reason for reason, terms in why.items() for k in terms}

    def _label(self, **labels: Sequence[Any] | np.ndarray) -> None:
        """Index each dimension once: it is most of what a small Dataset costs to make."""
        for dimension, values in labels.items():
            index = pd.Index(values, dtype=getattr(values, "dtype", object))
            wrapped = PandasIndex(index, dimension, coord_dtype=index.dtype)
            self._indexes[dimension] = wrapped, wrapped.create_variables()[dimension]

    def _dataset(
        self, variables: Variables, labels: dict[str, xr.Variable] | None = None, /, **attrs: Any
    ) -> xr.Dataset:
        arrays = {name: xr.Variable(dims.split(), v) for name, (dims, v) in variables.items()}
        used = {dimension for array in arrays.values() for dimension in array.dims}
        indexes = {name: pair[0] for name, pair in self._indexes.items() if name in used}
        coords = {name: self._indexes[name][1] for name in indexes} | (labels or {})
        return xr.Dataset(arrays, xr.Coordinates(coords, indexes), attrs)

    def _estimates(self) -> xr.Dataset:
        estimate, se = self.result.table()
        withheld, sides = self.result.withheld, self.result.reliability.sides
        cov = np.array([e.coefficients(self.target.scaling)[1] for e in self.result.estimates])
        cov[withheld[:, :, None] | withheld[:, None, :]] = np.nan
        return self._dataset(
            {
                "estimate": ("estimator term", estimate),
                "se": ("estimator term", se),
                "cov": ("estimator term term_bis", cov),
                "cases": ("term", np.array([side.cases for side in sides], dtype=float)),
                "non_cases": ("term", np.array([side.non_cases for side in sides], dtype=float)),
            }
        )

    def _sampling(self) -> xr.Dataset:
        tally = self.shared.cohort.plan.tally
        names = ("cohort", "sampled", "weighted")
        return self._dataset({n: ("sampling_stratum status", getattr(tally, n)) for n in names})

    def _proportionality(self) -> xr.Dataset:
        score, covariance = trend_score(self.target, self.shared.cohort.sampling)
        return self._dataset({"score": ("term", score), "cov": ("term term_bis", covariance)})

    def _update(self) -> xr.Dataset:
        working, gain, n_terms = self.shared.working, self.inference.gain, self.target.n_terms
        assert working is not None and gain is not None
        models = self.shared.specification.used_working
        names = [
            f"{number}: {name}" if len(models) > 1 else name
            for number, model in enumerate(models, start=1)
            for name in model.columns
        ]
        self._label(working_term=names, working_term_bis=names, working_model=self._working_models)

        to_target, to_working, used = self.target.scaling.matrix, self._to_working, working.is_term
        sigma11 = to_target @ gain.sigma11[:n_terms, :n_terms] @ to_target.T
        sigma12 = to_target @ gain.sigma12[:n_terms]
        sigma22 = to_working @ gain.sigma22[used][:, used] @ to_working.T
        matrix = to_target @ gain.matrix[:n_terms, used] @ np.linalg.inv(to_working)
        estimate, se = self.result.table()
        mcse = np.zeros(n_terms)
        if self.analysis.options.gain == "draws":
            mcse = se[1] * np.sqrt(
                gain.distance / (self.analysis.options.draws - self.inference.n_failed - 1)
            )

        alone = []
        for index in range(len(models)):
            precision, _ = working.precision(gain.sigma22, used & (working.owner == index))
            alone.append(np.diag(sigma11) / np.diag(sigma11 - sigma12 @ precision @ sigma12.T))
        chi2, df, p_value = working.agreement
        treatments = [
            ", ".join(
                dict.fromkeys(step.action for step in model.treatments if step.column == name)
            )
            for model in models
            for name in model.columns
        ]
        labels = np.array([treatment or "as given" for treatment in treatments], dtype=object)
        return self._dataset(
            {
                "working_sample": ("working_term", to_working @ working.sample[used]),
                "working_cohort": ("working_term", to_working @ working.cohort[used]),
                "gain": ("term working_term", matrix),
                "shift": ("term", estimate[1] - estimate[0]),
                "sigma11": ("term term_bis", sigma11),
                "sigma12": ("term working_term", sigma12[:, used] @ to_working.T),
                "sigma22": ("working_term working_term_bis", sigma22),
                "relative_efficiency": ("term", (se[0] / se[1]) ** 2),
                "mcse": ("term", mcse),
                "efficiency_alone": ("working_model term", np.array(alone)),
            },
            {"treatment": xr.Variable("working_term", labels)},
            working_loglik=working.loglik,
            agreement_chi2=chi2,
            agreement_df=df,
            agreement_p=p_value,
        )

    def _agreement(self, likelihood: LikelihoodEstimator) -> xr.Dataset:
        variables = {
            "difference": ("term", likelihood.difference),
            "cov": ("term term_bis", likelihood.covariance),
        }
        chi2, df, p_value = likelihood.agreement
        return self._dataset(variables, agreement_chi2=chi2, agreement_df=df, agreement_p=p_value)

    def _draws(self, numbers: np.ndarray) -> xr.Dataset:
        self._label(chain=np.array([0]), draw=numbers)
        working, drawn = self.shared.working, self.inference.working_draws
        to_units, withheld = self.target.scaling.matrix.T, self.result.withheld
        variables = {}
        for index, estimate in enumerate(self.result.estimates):
            assert estimate.draws is not None
            values = np.where(
                withheld[index], np.nan, estimate.draws[None, :, : len(to_units)] @ to_units
            )
            variables[self.analysis.estimators[index]] = ("chain draw term", values)
        if working is not None and drawn is not None:
            for name, draws in [("working_sample", drawn.sample), ("working_cohort", drawn.cohort)]:
                values = draws[None, :, working.is_term] @ self._to_working.T
                variables[name] = ("chain draw working_term", values)
        return self._dataset(variables)

    @cached_property
    def _to_working(self) -> Floats:
        """Undoes the standardisation of the working terms."""
        assert self.shared.working is not None
        return block_diag(*(pair.cohort.scaling.matrix for pair in self.shared.working.pairs))

    @cached_property
    def _working_models(self) -> list[str]:
        return [model.terms for model in self.shared.specification.used_working]
