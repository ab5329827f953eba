"""Names for the array types used in annotations.

Floats are 64 bits and integers any width. The dtype is left open because numpy's stubs for
linear algebra disagree on it from one release to the next.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[np.bool_]
