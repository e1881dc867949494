"""The theory of N-operator splitting as functions, after Spiteri and Wei."""

import itertools
from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._checks import whole_number
from .._jax.types import Numeric
from .._jax.unstable.tracing import is_traced
from . import flows, words
from .checks import TableLike
from .method import Method

Series = list[np.ndarray]  # The matrices of a power series in t, by degree.


def bch(matrices: Sequence[ArrayLike], order: int = 3) -> np.ndarray:
    """The series of log(exp(X1) exp(X2) ... exp(XN)) through degree `order` in the matrices Xi.

    Through third order this is the N-term Baker-Campbell-Hausdorff formula

        sum Xi + 1/2 sum_{i<j} [Xi, Xj] + 1/12 sum_{i!=j} [Xi, [Xi, Xj]]
        + 1/6 sum_{i<j<k} ([Xi, [Xj, Xk]] + [[Xi, Xj], Xk]).

    >>> js.bch([[[0, 1], [0, 0]], [[0, 0], [1, 0]]], order=2).tolist()
    [[0.5, 1.0], [1.0, -0.5]]
    """
    order = whole_number("order", order)
    shapes = [np.shape(x) for x in matrices]
    if len(set(shapes)) != 1 or len(shapes[0]) != 2 or shapes[0][0] != shapes[0][1]:
        raise ValueError(f"bch needs square matrices of one size, got shapes {shapes}.")
    return sum(_logarithm(_rate_of_product(matrices, order)), np.zeros(shapes[0]))


def _rate_of_product(matrices: Sequence[ArrayLike], count: int) -> Series:
    """The first `count` terms of P'(t) P(t)^-1, for P(t) = exp(t X1) ... exp(t XN)."""
    rate = [np.zeros(np.shape(matrices[0]))] * count
    for x in map(np.asarray, reversed(matrices)):
        term = rate
        for k in range(1, count):  # exp(tX) R exp(-tX), by its series of commutators.
            term = [0 * x, *((x @ a - a @ x) / k for a in term[:-1])]
            rate = list(map(np.add, rate, term))
        rate = [rate[0] + x, *rate[1:]]
    return rate


def _logarithm(rate: Series) -> Series:
    """The terms of Z(t) from degree 1 on, where P = exp(Z) has this `rate` R = P' P^-1.

    Z' is the sum over k of B(k) / k! ad(Z)^k R, with the Bernoulli numbers B. Unlike the series of
    log(1 + x), this takes only commutators, and so has no huge terms that must cancel.
    """
    from scipy.special import zeta

    weights = [1, -1 / 2] + [
        0 if k % 2 else -2 * (-1) ** (k // 2) * zeta(k) * (2 * np.pi) ** -k
        for k in range(2, len(rate))
    ]
    terms: Series = []
    nested = [rate]  # Row k is the series of ad(Z)^k R, from its first degree, which is k.
    for degree in range(len(rate)):
        for k in range(1, degree + 1):
            if k == len(nested):
                nested.append([])
            pairs = zip(terms, nested[k - 1][degree - k :: -1], strict=False)
            nested[k].append(sum((z @ a - a @ z for z, a in pairs), 0 * rate[0]))
        slope = sum(weights[k] * row[degree - k] for k, row in enumerate(nested))
        terms.append(np.asarray(slope) / (degree + 1))
    return terms


def _table(method: Method | TableLike) -> Numeric:
    given = method.table if isinstance(method, Method) else method
    table = jnp.asarray(given) if is_traced(given) else np.asarray(given) + 0.0
    if table.ndim != 2 or not (is_traced(table) or table.any()):
        raise ValueError(f"Expected a Method or a table of stages by operators, got {method!r}.")
    return table


def bch_coefficients(method: Method | TableLike) -> tuple[Numeric, Numeric]:
    """The coefficients (c1, c2) of a method or table, for which a step of size h is

        exp(h sum_l c1[l] Dl + h^2 sum_{l<m} c2[l, m] [Dl, Dm] + O(h^3))

    and Dl is the Lie derivative of operator l. Order 1 is c1 = 1, and order 2 adds c2 = 0.
    A stage `a` adds (a[l] a[m] + c1[l] a[m] - a[l] c1[m]) / 2 to c2[l, m], and then `a` to c1.

    >>> js.bch_coefficients(js.get_method("lie", 2))[1].tolist()
    [[0.0, 0.5], [0.0, 0.0]]
    """
    table = _table(method)
    xp: ModuleType = jnp if is_traced(table) else np
    c1 = xp.zeros_like(table[0])
    c2 = xp.outer(c1, c1)
    for a in table:
        c2 = c2 + (xp.outer(a, a) + xp.outer(c1, a) - xp.outer(a, c1)) / 2
        c1 = c1 + a
    return c1, xp.triu(c2, 1)


def order_residuals(method: Method | TableLike, order: int) -> dict[tuple[int, ...], Numeric]:
    """The residual of each word of length `order` in the order conditions of a method or table.

    A word lists operators (from 0) as they are applied. Its residual is order! times its
    coefficient, less 1. Order p needs all residuals of lengths 1..p to vanish. JAX can
    differentiate them by the table.

    >>> js.order_residuals(js.get_method("lie", 2), 2)
    {(0, 0): 0.0, (0, 1): 1.0, (1, 0): -1.0, (1, 1): 0.0}
    """
    length = whole_number("order", order)
    if isinstance(method, Method):
        n, terms = method.n_operators, method._terms
    else:
        table = _table(method)
        n, terms = table.shape[1], flows.Terms((flows.from_table(table),), np.ones(1))
    values = words.residuals_of_sum(n, *terms, length)
    each = values if is_traced(values) else values.tolist()
    return dict(zip(itertools.product(range(n), repeat=length), each, strict=True))


def two_stage_method(b: complex) -> Method:
    """The two-stage method of order 2 for two operators whose last coefficient is `b`.

    >>> js.two_stage_method(0.0) == js.get_method("strang", 2)
    True
    """
    if b == 1:
        raise ValueError("The two-stage family has no member at b = 1; choose another b.")
    table = [[(2 * b - 1) / (2 * b - 2), 1 - b], [-1 / (2 * b - 2), b]]
    return Method.from_table(table, name=f"two-stage({b})")
