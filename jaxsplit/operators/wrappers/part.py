"""An operator on a part of the state."""

import math
from collections.abc import Callable, Hashable

import jax
import numpy as np

from ..._jax.trees import combination, promote
from ..._jax.types import PyTree, StateFunction
from ..._status import Flowed
from ..binding.binder import bind
from ..bound import Bound, BoundWrapper, Remembering, Resumed
from ..context import Context
from ..field import as_operator
from ..linear.generator import Generator, GeneratorWrapper, When
from ..parts import Given, OfPair, Path, Where, is_one_array
from ..protocol import Operator, Traits
from .view import View


class Part(View):
    """`operator` applied to one part of the state, while the rest stands still.

    `where` is a key or index into a dict, tuple, list or the first axis of an array, or a
    function that picks a subtree, such as `lambda y: y.velocity`. The operator sees only that part.

    >>> decay = js.Part("u", lambda t, u, args: -u)
    >>> print(js.solve([decay], (0, 1), {"u": 1.0, "v": 2.0}, steps=8).y["v"])
    2.0
    """

    where: Hashable | slice | Callable[[PyTree], PyTree]
    operator: Operator

    def __init__(
        self,
        where: Hashable | slice | Callable[[PyTree], PyTree],
        operator: Operator | StateFunction,
    ) -> None:
        self.where, self.operator = where, as_operator(operator)

    def _around(self, inner: Bound) -> Bound:
        return _BoundPart(inner, Given(self.where))

    def result_like(self, context: Context) -> PyTree:
        where, y = self._fitted(context), context.y
        part = context.replace(y=where.shapes(y)).result_like(self.operator)
        return promote(y, part) if is_one_array(y) else where.put(y, part)

    def bind_to(self, context: Context) -> Operator:
        where = self._fitted(context)
        of_part = context.replace(y=where.shapes(context.y))
        inner = bind(of_part, self.operator, context.sizes)
        return _BoundPart(inner, OfPair(where) if context.paired else where)

    def _fitted(self, context: Context) -> Where:
        if (where := Given(self.where).fitted(context.y)) is None:
            raise ValueError(
                f"{context.label} asks for the part {self.where!r}, which a state of shapes "
                f"{jax.tree.map(lambda x: x.shape, context.y)} does not have."
            )
        return where


class _BoundPart(BoundWrapper, Remembering):
    where: Where

    @property
    def _traits(self) -> Traits:
        inner = self.operator._traits
        return inner._replace(part=(self.where, *inner.part))

    @property
    def generator(self) -> Generator | None:
        inner = self.operator.generator
        return inner and _OnPart(inner, self.where)

    def source_at(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        source = self.operator.source_at(t, self.where.get(y), args)
        return None if source is None else self.where.alone(y, lambda part: source)

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.operator.prepare(h, self.where.get(y), args)

    def first_memory(self, y: PyTree) -> PyTree:
        return self.operator.first_memory(self.where.get(y))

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
        source = None if source is None else self.where.get(source)
        inputs = t, h, self.where.get(y), args, prepared, source, memory
        part, status, memory = self.operator.resume(*inputs)
        return self.where.put(y, part), status, memory

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.where.alone(y, lambda part: self.operator.field(t, part, args))


class _OnPart(GeneratorWrapper):
    """A matrix that is 0 outside a part of the state. There phi(k, hA) is 1 / k!."""

    where: Where

    @property
    def placed(self) -> tuple[Path, Generator]:
        path, inner = self.inner.placed
        return (self.where, *path), inner

    def family(self, y: PyTree) -> Hashable:
        return self.inner.family(self.where.shapes(y))

    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree:
        return self.where.alone(y, lambda part: self.inner.product(when, part, args))

    def prepare(self, when: When, h: jax.Array, y: PyTree, args: PyTree, count: int) -> PyTree:
        return self.inner.prepare(when, h, self.where.get(y), args, count)

    def phi_sum(
        self, when: When, h: jax.Array, vectors: list[PyTree], args: PyTree, prepared: PyTree
    ) -> Flowed:
        parts = list(map(self.where.get, vectors))
        part, status = self.inner.phi_sum(when, h, parts, args, prepared)
        at_zero = np.array([1 / math.factorial(k) for k in range(len(vectors))])
        return self.where.put(combination(at_zero, vectors), part), status

    def factor(self, when: When, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.inner.factor(when, h, self.where.get(y), args)

    def solve(self, when: When, h: jax.Array, b: PyTree, args: PyTree, factors: PyTree) -> Flowed:
        part, status = self.inner.solve(when, h, self.where.get(b), args, factors)
        return self.where.put(b, part), status
