"""An operator on the pair (u, v) that stands for a complex state and its conjugate."""

import jax

from ..._jax.trees import conjugate
from ..._jax.types import PyTree
from ..._status import worst
from ..bound import BoundWrapper, Remembering, Resumed
from ..parts import OfPair
from ..protocol import Traits


class Mirrored(BoundWrapper, Remembering):
    """An analytic `operator` on u, with its mirror image on v."""

    @property
    def _traits(self) -> Traits:
        inner = self.operator._traits
        return inner._replace(
            evaluations_per_flow=2 * inner.evaluations_per_flow, part=tuple(map(OfPair, inner.part))
        )

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return tuple(self.operator.prepare(size, y[0], args) for size in (h, h.conj()))

    def first_memory(self, y: PyTree) -> PyTree:
        of_one = self.operator.first_memory(y[0])
        return None if of_one is None else (of_one, of_one)

    def resume(
        self,
        t: jax.Array,
        h: jax.Array,
        y: PyTree,
        args: PyTree,
        prepared: PyTree,
        source: PyTree,
        memory: PyTree,
    ) -> Resumed:
        on_u, on_v = (None, None) if source is None else (source[0], conjugate(source[1]))
        of_u, of_v = memory or (None, None)
        u, status, of_u = self.operator.resume(t, h, y[0], args, prepared[0], on_u, of_u)
        t, h = t.conj(), h.conj()
        v, other, of_v = self.operator.resume(t, h, conjugate(y[1]), args, prepared[1], on_v, of_v)
        return (u, conjugate(v)), worst(status, other), memory and (of_u, of_v)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        mirror = self.operator.field(t.conj(), conjugate(y[1]), args)
        return self.operator.field(t, y[0], args), conjugate(mirror)
