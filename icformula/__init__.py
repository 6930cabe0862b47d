"""Case-cohort regression for interval-censored event times, from R-style formulas."""

from icformula._version import __version__
from icformula.errors import DataError, FileError, IcformulaError, IcformulaWarning

__all__ = ["DataError", "FileError", "IcformulaError", "IcformulaWarning", "__version__"]
