"""Choose the solver for a sparse matrix by its pattern."""

import numpy as np

from ..products.storage import KnownPattern
from .banded import Banded, Numbering
from .krylov import Iterative
from .solver import ByDivision, LinearSolver

_NARROW = 128  # Up to this bandwidth, the factors' memory counts as linear in the unknowns.
_MOST_NUMBERS = 2**24  # In the factors of a wider band.


def solver_for(indices: np.ndarray, moduli: np.ndarray, size: int) -> LinearSolver:
    """A direct solver if the band is narrow enough, and else an iterative one.

    `moduli` is a guess at those of the entries, which only guides the choice of pivots.
    """
    storage = KnownPattern.of(indices, size)
    if storage.lies_within(0):
        return ByDivision(storage)
    numbering = Numbering.of(indices, moduli, size)
    width = numbering.bandwidth
    if width <= _NARROW or width * size <= _MOST_NUMBERS and 2 * width <= size:
        return Banded.of(storage, indices, numbering)
    return Iterative(storage)
