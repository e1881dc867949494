"""Weighted sums of methods, and extrapolation."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from .._checks import whole_number
from .._jax.unstable.tracing import is_traced, peek
from . import richardson
from .checks import RowLike, require_unit_sums, warn_of_few_digits
from .method import Method, WeightedSum, extrapolation, require_method, sum_of

# Pickles from earlier releases look for `WeightedSum` in this module.
__all__ = ["WeightedSum", "extrapolate", "weighted_sum"]

_HIGHEST_ORDER = 14  # Above this order, there are too many order conditions to verify.


def weighted_sum(methods: Sequence[Method], weights: RowLike, name: str | None = None) -> Method:
    """The method that steps each of `methods` from one state and sums the results with `weights`.

    The order is computed. The result has `methods` and `weights` in place of a `table`.

    >>> lie = js.get_method("lie", 3)
    >>> js.weighted_sum([lie, lie.adjoint()], [0.5, 0.5]).order
    2
    """
    if not isinstance(methods, list | tuple) or not methods:
        raise TypeError(f"weighted_sum needs a list of one or more methods, got {methods!r}.")
    for method in methods:
        require_method(method)
    if len(counts := sorted({method.n_operators for method in methods})) > 1:
        raise ValueError(f"The methods must be for one number of operators, but are for {counts}.")
    weights = jnp.asarray(weights) + 0.0 if is_traced(weights) else np.asarray(weights, complex)
    if weights.shape != (len(methods),):
        raise ValueError(f"{len(methods)} methods need as many weights, got shape {weights.shape}.")
    if (values := peek(weights)) is not None and not is_traced(weights):
        require_unit_sums(values.sum()[None], np.abs(values).sum()[None], "The list of weights")
    name = name or f"weighted_sum({', '.join(method.name for method in methods)})"
    result = sum_of(name, methods, weights)
    if not result._is_traced:
        warn_of_few_digits(result)
    return result


def extrapolate(method: Method, order: int) -> Method:
    """The weighted sum of 1, 2, 3, ... equal substeps of `method` that reaches `order`.

    Each further term gains two orders if `method` is symmetric, and one if not. Substeps of a
    method with real, positive steps are real and positive too, at any order.

    >>> js.extrapolate(js.get_method("strang", 2), 4).weights.round(4).tolist()
    [-0.3333, 1.3333]
    """
    require_method(method, sums=False)
    order, gain = whole_number("order", order), richardson.gain(method)
    reachable = range(method.order, _HIGHEST_ORDER + 1, gain)
    if order not in reachable or not method.order:
        raise ValueError(
            f"The extrapolations of {method.name!r} have the orders {list(reachable)}, not {order}."
        )
    name, count = f"extrapolate({method.name}, {order})", reachable.index(order) + 1
    return method if count == 1 else extrapolation(name, method, count)
