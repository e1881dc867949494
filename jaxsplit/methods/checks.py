"""Checks of the tables and weights that a user types."""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._jax.types import Numeric
from .._jax.unstable.tracing import is_traced
from .._warnings import warn
from .base import MethodBase

# A row of numbers and a table of them, each as an array or as lists.
RowLike: TypeAlias = ArrayLike | Sequence[ArrayLike]
TableLike: TypeAlias = ArrayLike | Sequence[RowLike]


def as_table(table: TableLike) -> Numeric:
    """`table` as an array of shape (stages, operators): JAX's if it is traced, and else complex."""
    try:
        array = jnp.asarray(table) if is_traced(table) else np.array(table, dtype=complex)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            "A table needs one row of numbers for each stage, all of one length, "
            f"and one column for each operator; got {table!r}."
        )
    if isinstance(array, np.ndarray) and not np.isfinite(array).all():
        raise ValueError(f"A table must be finite, got {table!r}.")
    return array


def require_unit_sums(sums: np.ndarray, sizes: np.ndarray, subject: str) -> None:
    """Refuse `sums` that differ from 1 by more than rounding.

    `sizes` are the matching sums of absolute values, with which rounding grows. `subject` opens
    the message, and a `{}` in it becomes the number of the sum at fault.
    """
    for k, (total, size) in enumerate(zip(sums, sizes, strict=True)):
        miss = abs(total - 1)
        if not miss <= 1e-13 * max(1.0, size):
            hint = " It seems typed with too few digits: give 15 or more." if miss < 2e-3 else ""
            raise ValueError(
                f"{subject.format(k + 1)} sums to {total if total.imag else total.real:.15g}, "
                f"but must sum to 1.{hint}"
            )


def warn_of_few_digits(method: MethodBase) -> None:
    """Warn if `method` nearly has a higher order, as one with rounded coefficients does."""
    orders = method._orders()
    if orders.near_order > orders.order:
        warn(
            f"{method.name!r} meets the conditions for order {orders.near_order} to about "
            f"{orders.digits} digits only, so its order is {orders.order}. If it was typed with "
            "too few digits, give 15 or more."
        )
