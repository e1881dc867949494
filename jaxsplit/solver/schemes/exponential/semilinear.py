"""A list of operators as the equation z' = Lz + N(t, z), and the base of the schemes for it.

z is the state in the basis of L. Under `js.Fourier` it holds the modes.
"""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...._jax.trees import added, cast
from ...._jax.types import PyTree
from ....jaxprs.spectral import with_transforms_cancelled
from ....operators.bound import Bound
from ....operators.linear.blocks import sum_in_blocks
from ....operators.linear.generator import Basis, Generator
from ..scheme import Scheme

Nonlinear = Callable[[jax.Array, PyTree], PyTree]  # N(t, z)


class Semilinear(eqx.Module):
    """The `operators`, of which those `in_linear` give their matrices to L, and the rest is N."""

    operators: tuple[Bound, ...]
    in_linear: tuple[bool, ...]
    basis: Basis
    linear: Generator

    @classmethod
    def of(cls, operators: Sequence[Bound], y: PyTree, tune_for: str) -> "Semilinear | None":
        """The equation for states like `y`, or None if no operator can be its linear part."""
        generators = [operator.generator for operator in operators]
        families = [None if x is None or x.timed else x.family(y) for x in generators]
        if (family := next(filter(None, families), None)) is None:
            return None
        in_linear = tuple(x == family for x in families)
        chosen = [x for x, wanted in zip(generators, in_linear, strict=True) if x and wanted]
        return cls(tuple(operators), in_linear, *sum_in_blocks(chosen, y, tune_for))

    def nonlinear(self, args: PyTree) -> Nonlinear:
        """N, traced once however often a step calls it. A step has to clean its result."""

        def with_transforms(t: jax.Array, z: PyTree) -> PyTree:
            y = self.basis.decode(z)
            terms = [
                operator.source_at(t, y, args) if is_linear else operator.field(t, y, args)
                for operator, is_linear in zip(self.operators, self.in_linear, strict=True)
            ]
            zeros = jax.tree.map(jnp.zeros_like, y)
            return self.basis.encode(added([cast(x, y) for x in terms if x is not None] or [zeros]))

        def cancelled(t: jax.Array, z: PyTree) -> PyTree:
            return with_transforms_cancelled(lambda: with_transforms(t, z), self.basis.halved(z))

        return jax.jit(cancelled, inline=True)

    def evaluations(self, of_linear: int, of_nonlinear: int) -> np.ndarray:
        """For each operator: the first count if it is in L, and else the second."""
        return np.where(self.in_linear, of_linear, of_nonlinear)


class ExponentialScheme(Scheme):
    """Base class for a scheme that steps z, and not the state itself."""

    equation: Semilinear

    @property
    @abc.abstractmethod
    def method_order(self) -> int:
        """The order with exact phi functions."""

    @property
    def order(self) -> int:
        return min(self.method_order, self.equation.linear.order or self.method_order)
