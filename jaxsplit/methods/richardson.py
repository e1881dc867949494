"""The weights of Richardson extrapolation over 1, 2, 3, ... equal substeps of a method."""

import math
from fractions import Fraction

import numpy as np

from .._jax.unstable.tracing import is_traced
from .base import MethodBase


def weights(method: MethodBase, count: int) -> np.ndarray:
    """The weights of 1, 2, ..., `count` substeps that cancel `count - 1` terms of the error.

    With p the order and g the `gain`, the error of n substeps is a series in n^-p, n^-(p+g), ...
    With x_n = n^-g, the weight of n is proportional to n^p / prod(x_n - x_k) over all other k.
    """
    p, x = method.order, {n: Fraction(1, n ** gain(method)) for n in range(1, count + 1)}
    unscaled = [n**p / math.prod((x[n] - x[k] for k in x if k != n), start=Fraction(1)) for n in x]
    return np.array([float(weight / sum(unscaled)) for weight in unscaled])


def gain(method: MethodBase) -> int:
    """The orders that each further term of an extrapolation gains.

    This is 2 for a symmetric method, whose error has even powers only, and 1 for any other.
    """
    sequence, coefficients = (method._stand_in() or method)._flows
    mirrored = sequence == sequence[::-1] and not is_traced(coefficients)
    return 2 if mirrored and np.allclose(coefficients, coefficients[::-1], 0, 1e-14) else 1
