"""Names for the array types used in annotations."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
# Any width: positions are 32 bits and bins 16 where that saves memory traffic.
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[np.bool_]
