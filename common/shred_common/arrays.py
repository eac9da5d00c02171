"""Type aliases for NumPy arrays. Networks compute in float32, and logs are read in float64."""

import numpy as np
from numpy.typing import NDArray

Float32 = NDArray[np.float32]
Float64 = NDArray[np.float64]
