"""Explicit Runge-Kutta tableaux, and their orders from rooted trees."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np

Tree = tuple["Tree", ...]  # A rooted tree, as the sorted subtrees of its root.
Row = Sequence[float] | np.ndarray | jax.Array
_HIGHEST_ORDER = 12


@dataclasses.dataclass(frozen=True, init=False)
class Tableau:
    """An explicit Runge-Kutta method, whose order is computed from its coefficients.

    `a` is strictly lower triangular, and its rows may stop before the diagonal. The nodes are its
    row sums, and `c`, if given, must agree.

    >>> js.Tableau(a=[[], [0.5]], b=[0, 1]).order
    2
    """

    a: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]

    def __init__(
        self, a: Sequence[Row] | np.ndarray | jax.Array, b: Row, c: Row | None = None
    ) -> None:
        stages = len(b)
        if len(a) != stages or any(len(row) > stages for row in a):
            raise ValueError(f"A tableau with {stages} weights needs a {stages} x {stages} `a`.")
        rows = tuple((*map(float, row), *[0.0] * (stages - len(row))) for row in a)
        object.__setattr__(self, "a", rows)
        object.__setattr__(self, "b", tuple(map(float, b)))
        if np.triu(rows).any():
            raise ValueError(
                "A tableau must be explicit, with zeros on and above the diagonal of `a`. "
                "For an implicit sub-solver, pass a Diffrax solver."
            )
        if c is not None and not (len(c) == stages and np.allclose(c, self.c, 0, 1e-13)):
            raise ValueError(f"The nodes c = {c} must be the row sums of `a`, {self.c}.")
        if self.order == 0:
            raise ValueError(f"The weights of a tableau must sum to 1, not {sum(self.b)!r}.")

    @property
    def c(self) -> tuple[float, ...]:
        """The nodes: the time of each stage, as a fraction of the step."""
        return tuple(map(math.fsum, self.a))

    @functools.cached_property
    def order(self) -> int:
        """The highest order, up to 12, whose conditions hold: one for each rooted tree."""
        a, b = np.array(self.a), np.array(self.b)

        @functools.cache
        def weights(tree: Tree) -> np.ndarray:
            return math.prod((a @ weights(child) for child in tree), start=np.ones(len(b)))

        def met(nodes: int) -> bool:
            return all(abs(b @ weights(t) * _density(t)[1] - 1) < 1e-10 for t in _trees(nodes))

        return next((k for k in range(_HIGHEST_ORDER) if not met(k + 1)), _HIGHEST_ORDER)


def stability_polynomial(tableau: Tableau) -> np.ndarray:
    """The coefficients of the stability polynomial R, from the constant up.

    A step of size h on y' = ky multiplies y by R(hk).
    """
    a, b = np.array(tableau.a), np.array(tableau.b)
    powers = [b @ np.linalg.matrix_power(a, k).sum(axis=1) for k in range(len(b))]
    return np.trim_zeros(np.array([1.0, *powers]), "b")


@functools.cache
def _trees(nodes: int) -> frozenset[Tree]:
    """All rooted trees with this number of nodes."""
    if nodes == 1:
        return frozenset([()])
    return frozenset(itertools.chain.from_iterable(map(_grown, _trees(nodes - 1))))


def _grown(tree: Tree) -> Iterator[Tree]:
    """Each tree that results from adding one leaf to `tree`."""
    yield tuple(sorted((*tree, ())))
    for k, child in enumerate(tree):
        for bigger in _grown(child):
            yield tuple(sorted((*tree[:k], bigger, *tree[k + 1 :])))


def _density(tree: Tree) -> tuple[int, int]:
    """The number of nodes of `tree`, and its density: that number's product over all subtrees."""
    children = [_density(child) for child in tree]
    nodes = 1 + sum(count for count, _ in children)
    return nodes, nodes * math.prod(product for _, product in children)


def _extrapolated_midpoint(count: int) -> tuple[list[list[float]], list[float]]:
    """(a, b) of order `2 * count`, by extrapolating Gragg's midpoint rule with 2, 4, ... steps."""
    rows, unit = [np.zeros(count**2 + 1)], np.eye(count**2 + 1)
    substeps, b = range(2, 2 * count + 1, 2), rows[0]
    for n in substeps:
        before, point = rows[0], unit[0] / n
        for _ in range(n - 1):
            rows.append(point)
            before, point = point, before + 2 / n * unit[len(rows) - 1]
        b = b + point * math.prod(n**2 / (n**2 - k**2) for k in substeps if k != n)
    return np.array(rows).tolist(), b.tolist()


_R = math.sqrt(21)
# Orders 5 and 6 are Butcher's methods, and order 8 is Cooper and Verner's.
# fmt: off
_NAMED: dict[str, tuple[list[list[float]], list[float]]] = {
    "euler": ([[]], [1]),
    "heun": ([[], [1]], [1/2, 1/2]),
    "rk3": ([[], [1/2], [-1, 2]], [1/6, 2/3, 1/6]),
    "rk4": ([[], [1/2], [0, 1/2], [0, 0, 1]], [1/6, 1/3, 1/3, 1/6]),
    "rk5": (
        [[], [1/4], [1/8, 1/8], [0, -1/2, 1], [3/16, 0, 0, 9/16], [-3/7, 2/7, 12/7, -12/7, 8/7]],
        [7/90, 0, 32/90, 12/90, 32/90, 7/90],
    ),
    "rk6": (
        [
            [], [1/3], [0, 2/3], [1/12, 1/3, -1/12], [-1/16, 9/8, -3/16, -3/8],
            [0, 9/8, -3/8, -3/4, 1/2], [9/44, -9/11, 63/44, 18/11, 0, -16/11],
        ],
        [11/120, 0, 27/40, 27/40, -4/15, -4/15, 11/120],
    ),
    "rk8": (
        [
            [], [1/2], [1/4, 1/4], [1/7, (-7 - 3*_R)/98, (21 + 5*_R)/49],
            [(11 + _R)/84, 0, (18 + 4*_R)/63, (21 - _R)/252],
            [(5 + _R)/48, 0, (9 + _R)/36, (-231 + 14*_R)/360, (63 - 7*_R)/80],
            [(10 - _R)/42, 0, (-432 + 92*_R)/315, (633 - 145*_R)/90, (-504 + 115*_R)/70,
             (63 - 13*_R)/35],
            [1/14, 0, 0, 0, (14 - 3*_R)/126, (13 - 3*_R)/63, 1/9],
            [1/32, 0, 0, 0, (91 - 21*_R)/576, 11/72, (-385 - 75*_R)/1152, (63 + 13*_R)/128],
            [1/14, 0, 0, 0, 1/9, (-733 - 147*_R)/2205, (515 + 111*_R)/504, (-51 - 11*_R)/56,
             (132 + 28*_R)/245],
            [0, 0, 0, 0, (-42 + 7*_R)/18, (-18 + 28*_R)/45, (-273 - 53*_R)/72, (301 + 53*_R)/72,
             (28 - 28*_R)/45, (49 - 7*_R)/18],
        ],
        [1/20, 0, 0, 0, 0, 0, 0, 49/180, 16/45, 49/180, 1/20],
    ),
    "rk10": _extrapolated_midpoint(5),
}
# fmt: on
TABLEAU_NAMES = tuple(_NAMED)


@functools.cache
def named_tableau(name: str) -> Tableau:
    return Tableau(*_NAMED[name])


@functools.cache
def cheapest_name(order: int) -> str:
    """The name of the cheapest tableau of at least this order, or else of the highest order."""
    return next((name for name in _NAMED if named_tableau(name).order >= order), "rk10")
