"""What a study compares of a solution, and the values that it is compared with."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..solver import Solution
from ..tracing.trees import PyTree


def compared(solution: Solution) -> PyTree:
    """The saves if there are any, and the final state if not."""
    return solution.y if solution.ts is None else solution.ys


def arrays_like(
    values: PyTree, like: PyTree, convert: Callable[[Any], Any], message: str
) -> PyTree:
    """`values` with one array for each of `like`. Else `message` gets both of their shapes."""
    try:
        arrays = jax.tree.map(lambda _, x: convert(x), like, values)
    except ValueError:
        arrays = values
    found, wanted = jax.tree.map(np.shape, arrays), jax.tree.map(np.shape, like)
    if found != wanted:
        raise ValueError(message.format(found, wanted))
    return arrays
