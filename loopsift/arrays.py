"""Names for the array types. They tell the reader; NumPy's stubs lose track of dtypes too often to enforce them."""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Complexes = NDArray[Any]
Ints = NDArray[Any]
Flags = NDArray[Any]
Keys = NDArray[Any]  # byte strings
Rows = NDArray[Any]  # packed records
