"""Names for the kinds of value that annotations throughout the package refer to."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

# Any nest of tuples, lists, dicts and registered classes. Python's types cannot describe one.
PyTree: TypeAlias = Any
# What `jax.tree.structure` returns. JAX's own class for it has no type information.
TreeStructure: TypeAlias = Any
# A number or an array that is NumPy's while its value is known, and JAX's once it is traced.
# The same code serves both, and the two libraries share no array type.
Numeric: TypeAlias = Any
# An array, or a stand-in that has only its shape and dtype.
Shaped: TypeAlias = jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct
Shape: TypeAlias = tuple[int, ...]
Axes: TypeAlias = tuple[int, ...]
# A function of the user's of (t, y, args), such as a right-hand side.
StateFunction: TypeAlias = Callable[[Numeric, PyTree, PyTree], PyTree]
