"""What a linear kind offers to any scheme: products, phi functions and solves with its matrix."""

import abc
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..._jax.trees import add_scaled, combination
from ..._jax.types import Numeric, PyTree
from ..._status import Flowed, Status, status_unless
from ...numerics.linear_solves.krylov import solve_iteratively
from ..parts import Path


class When(NamedTuple):
    """Which value of a time-dependent matrix is meant: its weighted mean over these times."""

    times: jax.Array
    weights: jax.Array

    @classmethod
    def at(cls, t: Numeric) -> "When":
        t = jnp.asarray(t + 0.0)
        return cls(t[None], jnp.ones(1, t.real.dtype))

    @classmethod
    def never(cls, like: ArrayLike) -> "When":
        """A stand-in, for a matrix that does not depend on time."""
        return cls.at(jnp.zeros_like(like))

    def mean(self, function: Callable[[jax.Array], PyTree]) -> PyTree:
        values = [function(t) for t in self.times]
        if len(values) == 1:
            return values[0]
        return combination(self.weights, jax.tree.map(lambda x: jnp.asarray(x + 0.0), values))


class Basis(eqx.Module):
    """Other coordinates for the state, linear in it. These are the state itself."""

    def encode(self, y: PyTree) -> PyTree:
        """The coordinates of the state `y`."""
        return y

    def decode(self, z: PyTree) -> PyTree:
        """The state with the coordinates `z`."""
        return z

    def cleaned(self, z: PyTree) -> PyTree:
        """`encode(decode(z))`, at little cost."""
        return z

    def halved(self, z: PyTree) -> list[bool]:
        """For each array of `z`: whether it is a real FFT, which `cleaned` may change."""
        return [False] * len(jax.tree.leaves(z))


class Generator(eqx.Module):
    """The matrix A of a term y' = A(t) y + s(t). Any mass matrix has been divided out.

    A kind defines the abstract members. The others have defaults that are right for any matrix,
    and a kind overrides those that it can do better.
    """

    @property
    def is_diagonal(self) -> bool:
        """Whether A is diagonal in a fixed basis, so that `prepare` works entry by entry.

        Then it commutes with itself at other times, and with the diagonal ones of its family.
        """
        return False

    @property
    @abc.abstractmethod
    def timed(self) -> bool:
        """Whether A depends on time."""

    @property
    def order(self) -> int | None:
        """The order of its phi functions, or None if they are exact."""
        return None

    @property
    def is_symmetric(self) -> bool:
        """Whether its exponential for -h undoes that for h."""
        return True

    @abc.abstractmethod
    def family(self, y: PyTree) -> Hashable:
        """The kind and its axes, on states like `y`. An exponential method sums one family."""

    @abc.abstractmethod
    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree:
        """A y."""

    @abc.abstractmethod
    def prepare(self, when: When, h: jax.Array, y: PyTree, args: PyTree, count: int) -> PyTree:
        """What `phi_sum` needs for phi(0, hA) to phi(`count`, hA), on states like `y`."""

    @abc.abstractmethod
    def phi_sum(
        self, when: When, h: jax.Array, vectors: list[PyTree], args: PyTree, prepared: PyTree
    ) -> Flowed:
        """The sum of phi(k, hA) times `vectors[k]`, and a status. phi(0, z) is exp(z)."""

    def prepare_change(
        self, h: jax.Array, y: PyTree, args: PyTree
    ) -> tuple[jax.Array | None, PyTree]:
        """For a constant A: where a flow is to keep y, and what `phi_sum` needs to add the rest.

        Near 1, exp(hA) is rounded the same way in every step, and that error adds up. exp(hA) - 1
        has all its digits. By default nothing is kept, and `phi_sum` gives the whole flow.
        """
        return None, self.prepare(When.never(h), h, y, args, 0)

    def mix(self, h: jax.Array, y: PyTree, args: PyTree, tables: list[np.ndarray]) -> list[PyTree]:
        """For a constant A: what `mixed_sum` needs for each of the `tables`, which have one width.

        Row j of a table defines the function f(j) = table[j, 0] exp(hA) + h times the sum over
        k > 0 of table[j, k] phi(k, hA).
        """
        return [self.prepare(When.never(h), h, y, args, tables[0].shape[1] - 1)] * len(tables)

    def mixed_sum(
        self, h: jax.Array, table: np.ndarray, vectors: list[PyTree], args: PyTree, mixed: PyTree
    ) -> Flowed:
        """The sum of f(j) times `vectors[j]`, and a status. `mix` defines f, and gives `mixed`."""
        used = np.flatnonzero(table.any(axis=0)).max() + 1
        factors = _with_step(h, table).T
        sums = [_sparse_sum(table[:, k], factors[k], vectors) for k in range(used)]
        return self.phi_sum(When.never(h), h, sums, args, mixed)

    @property
    def placed(self) -> tuple[Path, "Generator"]:
        """The part of the state outside which A is 0, and the generator on that part alone."""
        return (), self

    def plus(self, other: "Generator", dtype: np.dtype) -> "Generator | None":
        """The sum with another constant generator of its family, in the precision of `dtype`.

        None if only their products can give it.
        """
        return None

    def in_own_basis(self, y: PyTree) -> tuple[Basis, "Generator"]:
        """The basis for states like `y` in which a constant A is cheapest, and A in that basis."""
        return Basis(), self

    def factor(self, when: When, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        """What `solve` needs for this `h`, on states like `y`."""
        return None

    def solve(self, when: When, h: jax.Array, b: PyTree, args: PyTree, factors: PyTree) -> Flowed:
        """The x with (I - hA) x = b, and a status."""
        x, converged = solve_iteratively(
            lambda x: add_scaled(x, -h, self.product(when, x, args)), b
        )
        return x, status_unless(converged, Status.SUBSOLVER_FAILED)


class GeneratorWrapper(Generator):
    """Base class for a generator that holds another, and has its time dependence and its order."""

    inner: Generator

    @property
    def timed(self) -> bool:
        return self.inner.timed

    @property
    def order(self) -> int | None:
        return self.inner.order


class StoredPhis(Generator):
    """Base class for a generator whose `prepare` gives its phi functions, in lists of arrays.

    Those are mixed once, so that a sum takes one product for each vector.
    """

    def mix(self, h: jax.Array, y: PyTree, args: PyTree, tables: list[np.ndarray]) -> list[PyTree]:
        def mixed(table: np.ndarray, node: PyTree) -> PyTree:
            if not isinstance(node, list):
                return node
            rows = zip(table, _with_step(h, table), strict=True)
            return [_sparse_sum(row, factors, node) for row, factors in rows]

        return [
            jax.tree.map(functools.partial(mixed, table), phis, is_leaf=lambda x: type(x) is list)
            for table, phis in zip(tables, super().mix(h, y, args, tables), strict=True)
        ]

    def mixed_sum(
        self, h: jax.Array, table: np.ndarray, vectors: list[PyTree], args: PyTree, mixed: PyTree
    ) -> Flowed:
        return self.phi_sum(When.never(h), h, vectors, args, mixed)


def _with_step(h: jax.Array, table: np.ndarray) -> jax.Array:
    """`table`, with each column but the first multiplied by `h`."""
    return table.astype(h.dtype) * jnp.where(np.arange(table.shape[1]) > 0, h, 1)[None]


def _sparse_sum(pattern: np.ndarray, factors: jax.Array, terms: list[PyTree]) -> PyTree:
    """The sum of the `terms` times their `factors`, which are 0 wherever the `pattern` is."""
    places = np.flatnonzero(pattern).tolist()
    if not places:
        return jax.tree.map(jnp.zeros_like, terms[0])
    return combination([factors[k] for k in places], [terms[k] for k in places])
