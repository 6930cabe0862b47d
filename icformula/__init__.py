"""Case-cohort regression for interval-censored event times, from R-style formulas."""

from icformula import _startup, datasets  # noqa: F401 (_startup must be imported first)
from icformula._version import __version__
from icformula.allocation.allocate import allocate
from icformula.allocation.result import Allocation
from icformula.centres.meta_analysis import MetaAnalysis, meta_analysis
from icformula.design.case_cohort import CaseCohort
from icformula.design.nested import NestedCaseControl
from icformula.design.two_phase import TwoPhase
from icformula.engine.baselines import Bernstein, Spline
from icformula.engine.families import Transformation
from icformula.errors import (
    ArgumentError,
    ConvergenceError,
    DataError,
    DesignError,
    FileError,
    FormulaError,
    IcformulaError,
    IcformulaWarning,
    UnavailableError,
)
from icformula.fit import Fit, open_fit, pool
from icformula.manuscript.characteristics import cohort_table
from icformula.manuscript.regression import regression_table
from icformula.manuscript.scan_table import scan_table
from icformula.manuscript.survival_curves import SurvivalCurves, turnbull
from icformula.manuscript.table import ManuscriptTable
from icformula.model import Model
from icformula.notes import Note
from icformula.prediction.selection import select
from icformula.prediction.signature import Signature
from icformula.prediction.validation import Validation
from icformula.presentation.assays import AssayCheck
from icformula.readers.reading import read_data
from icformula.scans.plot import plot_scan
from icformula.scans.scan import scan
from icformula.simulation.cohorts import simulate
from icformula.simulation.studies import study
from icformula.visits.history import History
from icformula.visits.intervals import intervals_from_visits

__all__ = [
    "Allocation",
    "ArgumentError",
    "AssayCheck",
    "Bernstein",
    "CaseCohort",
    "ConvergenceError",
    "DataError",
    "DesignError",
    "FileError",
    "Fit",
    "FormulaError",
    "History",
    "IcformulaError",
    "IcformulaWarning",
    "ManuscriptTable",
    "MetaAnalysis",
    "Model",
    "NestedCaseControl",
    "Note",
    "Signature",
    "Spline",
    "SurvivalCurves",
    "Transformation",
    "TwoPhase",
    "UnavailableError",
    "Validation",
    "__version__",
    "allocate",
    "cohort_table",
    "datasets",
    "intervals_from_visits",
    "meta_analysis",
    "open_fit",
    "plot_scan",
    "pool",
    "read_data",
    "regression_table",
    "scan",
    "scan_table",
    "select",
    "simulate",
    "study",
    "turnbull",
]
