"""A scheme that works in a basis of its own, such as Fourier modes, as one that steps the state."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.types import Numeric, PyTree
from ...operators.bound import Bound
from ...operators.linear.generator import Basis
from .scheme import LoneFlow, Scheme, Step


class InBasis(Scheme):
    """Changes to the `basis` for each step of `inner`, and back.

    That serves whatever reads or changes the state after every step. Other solves take `own_basis`,
    and stay in it.
    """

    inner: Scheme
    basis: Basis
    operators: tuple[Bound, ...]  # They act on the state itself.

    @property
    def own_basis(self) -> tuple[Basis, Scheme]:
        return self.basis, self.inner

    @property
    def order(self) -> int | None:
        return self.inner.order

    @property
    def method_order(self) -> int | None:
        return self.inner.method_order

    @property
    def evaluations(self) -> np.ndarray:
        return self.inner.evaluations

    @property
    def evaluations_to_start(self) -> Numeric:
        return self.inner.evaluations_to_start

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.inner.prepare(h, self._blank(y), args)

    def first_memory(self, y: PyTree, args: PyTree) -> PyTree:
        return self.inner.first_memory(self._blank(y), args)

    def start(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.inner.start(t, h, self.basis.encode(y), args)

    def step(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, memory: PyTree
    ) -> Step:
        return self._decoded(self.inner.step(t, h, self.basis.encode(y), args, prepared, memory))

    def equal_step(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, memory: PyTree
    ) -> Step:
        z = self.basis.encode(y)
        return self._decoded(self.inner.equal_step(t, h, z, args, prepared, memory))

    def lone_flows(self, h: jax.Array, y: PyTree, args: PyTree) -> list[LoneFlow]:
        def flow(operator: Bound, prepared: PyTree, t: jax.Array, y: PyTree) -> PyTree:
            return operator.flow(t, h, y, args, prepared)

        return [functools.partial(flow, x, x.prepare(h, y, args)) for x in self.operators]

    def _decoded(self, step: Step) -> Step:
        return step._replace(y=self.basis.decode(step.y))

    def _blank(self, y: PyTree) -> PyTree:
        """Zeros with the shapes that `y` has in the basis."""
        shapes = jax.eval_shape(lambda y: self.basis.encode(y), y)
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
