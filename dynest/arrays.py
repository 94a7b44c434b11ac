"""Names for the kinds of array that pass between modules."""

from typing import Any

from numpy.typing import NDArray

# The element types are for readers. NumPy's stubs infer them differently from release to release.
Floats = NDArray[Any]
Ints = NDArray[Any]
Flags = NDArray[Any]
Array = NDArray[Any]
Table = dict[str, Array]
"""Columns by name. pandas is used only where files are read and results are handed over."""
