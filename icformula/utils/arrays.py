"""Short names for the array types that the stages hand to each other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # double precision, or single in the bootstrap's first passes
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
