"""Rules for a linear flow whose matrix or source depends on time. Times are fractions of the flow.

Every stage runs forward in time and takes no commutator, so the rules serve stiff diffusion too.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

MOST_ORDER = 8


class Stages(NamedTuple):
    """Each holds the matrix at a mean of its values. Columns have a row for each stage."""

    start: Any
    size: Any
    nodes: Any
    weights: Any
    share: Any  # Nonzero ends a pass over the flow: the share of its result in the total.


def even_order(order: int | None) -> int:
    """That of the cheapest rule which keeps `order`."""
    return min(2 * math.ceil((order or MOST_ORDER) / 2), MOST_ORDER)


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def stages(order: int, commuting: bool) -> Stages:
    """Matrices that commute need only their mean. Others get the midpoint rule for order 2.

    Beyond that they get the commutator-free Magnus step of order 4 with two exponentials. It is
    symmetric, so the results of 1, 2 and 3 such steps extrapolate to the orders 6 and 8.
    """
    if commuting or order == 2:
        return Stages(*(np.array([x]) for x in (0.0, 1.0, *gauss(order // 2), 1.0)))
    counts, nodes = np.arange(1, order // 2), gauss(2)[0]
    powers = np.array([0, 4, 6])[: len(counts), None]
    shares = np.linalg.solve((1 / counts) ** powers, np.eye(len(counts))[0])
    early = 0.5 + np.array([1, -1]) / np.sqrt(3)
    rows = [
        ((k + half / 2) / n, 0.5 / n, (k + nodes) / n, weights, share * half * (k == n - 1))
        for n, share in zip(counts, shares, strict=True)
        for k in range(n)
        for half, weights in enumerate([early, early[::-1]])
    ]
    return Stages(*map(np.array, zip(*rows, strict=True)))


def source_nodes(order: int) -> int:
    """More than a quadrature would need: under a stiff matrix the source's last value counts."""
    return 3 if order == 2 else 5


@functools.cache
def derivatives(count: int) -> np.ndarray:
    """From values at Gauss's nodes to the derivatives at 0 of the polynomial through them."""
    factorials = [math.factorial(k) for k in range(count)]
    return np.linalg.inv(np.vander(gauss(count)[0], increasing=True) / factorials)
