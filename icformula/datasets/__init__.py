"""Example cohorts: one real, and two synthetic."""

from icformula.datasets.aric import load_synthetic_aric
from icformula.datasets.dementia import load_synthetic_dementia
from icformula.datasets.wilms import load_wilms

__all__ = ["load_synthetic_aric", "load_synthetic_dementia", "load_wilms"]
