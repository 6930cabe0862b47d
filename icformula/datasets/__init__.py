"""Example cohorts: one real, one synthetic."""

from icformula.datasets.aric import load_synthetic_aric
from icformula.datasets.wilms import load_wilms

__all__ = ["load_synthetic_aric", "load_wilms"]
