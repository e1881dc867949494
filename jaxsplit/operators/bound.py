"""`Bound`: an operator that is fitted to one solve. Schemes see operators only in this form."""

import abc

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.control import scan_flows
from .._jax.stacking import Stacking
from .._jax.streams import is_key, renewed
from .._jax.trees import add_scaled, complexify, is_array, is_complex, scale
from .._jax.types import PyTree
from .._status import Flowed, Status, StatusCode
from .linear.generator import Generator
from .parts import confined_to
from .protocol import Operator, Traits, most_derived
from .unchanged import with_zeros

Resumed = tuple[PyTree, StatusCode, PyTree]  # A `Flowed`, and the memory for the next flow.


class Bound(Operator):
    """An operator whose choices are made, and whose user's code is held as `Traced` functions.

    The compile cache has to see all of the user's code, so a bound operator may run no other.
    A subclass defines `advance`, and any of `prepare`, `field`, `generator` and `_traits`. The
    public flows are adapters of `advance`, for a user's kind that wraps a bound operator.
    """

    @abc.abstractmethod
    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        """`y` advanced from `t` by `h`, and a status.

        `source` is None, or a constant to add to the field. It is 0 outside the operator's part.
        """

    def first_memory(self, y: PyTree) -> PyTree:
        """What a flow can learn for the next, such as a step size, before any flow was taken.

        A memory only saves work, and may be dropped at any time. Use `y` only for its shapes.
        """
        return None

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
        """`advance`, with the `memory` of the flow before. Given None, it returns None."""
        return *self.advance(t, h, y, args, prepared, source), memory

    @property
    def generator(self) -> Generator | None:
        """For a term A(t) y + s(t): the products, phi functions and solves of A. Otherwise None."""
        return None

    def source_at(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        """For an operator with a `generator`: s(t) with the shapes of `y`, or None if it is 0."""
        return None

    def stacked(self, stacking: Stacking) -> "Bound":
        """This operator on the stacks of the state's arrays."""
        return _Stacked(self, stacking)

    def undoing(self) -> "Bound":
        """The operator whose flow undoes this one's from the same `t` by the same `h`.

        It may be asked for only if the traits say that the flow `can_be_undone`.
        """
        return _Undone(self)

    @property
    def _traits(self) -> Traits:
        return Traits()

    def flow_with_status(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree
    ) -> Flowed:
        return self.advance(t, h, y, args, prepared, None)

    def flow_with_source(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        if source is None or not self._traits.part:
            return self.advance(t, h, y, args, prepared, source)
        # Outside its part the operator's field is 0, so there the source acts alone.
        inside = confined_to(self._traits.part, source)
        y, status = self.advance(t, h, y, args, prepared, inside)
        return add_scaled(y, jnp.asarray(h), jax.tree.map(jnp.subtract, source, inside)), status


class Remembering(Bound):
    """Base class for a bound operator that defines `first_memory` and `resume`, not `advance`."""

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        return self.resume(t, h, y, args, prepared, source, None)[:2]


class BoundWrapper(Bound):
    """Base class for a bound operator that holds another, and has its traits."""

    operator: Bound

    @property
    def _traits(self) -> Traits:
        return self.operator._traits

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.operator.prepare(h, y, args)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.operator.field(t, y, args)


class Substeps(BoundWrapper, Remembering):
    """Takes `count` equal flows of `operator` for each flow of its own."""

    count: int

    @property
    def _traits(self) -> Traits:
        inner = self.operator._traits
        return inner._replace(
            exact=False,
            evaluations_per_flow=self.count * inner.evaluations_per_flow,
            is_symmetric=inner.can_be_undone,
        )

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.operator.prepare(h / self.count, y, args)

    def first_memory(self, y: PyTree) -> PyTree:
        return self.operator.first_memory(y)

    def stacked(self, stacking: Stacking) -> Bound:
        return Substeps(self.operator.stacked(stacking), self.count)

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
        size = jnp.asarray(h) / self.count

        def substep(carry: tuple[PyTree, PyTree], k: jax.Array) -> Flowed:
            (y, memory), start = carry, t + k.astype(size.dtype) * size
            inputs = start, size, y, args, renewed(prepared, k), source, memory
            y, status, memory = self.operator.resume(*inputs)
            return (y, memory), status

        (y, memory), status = scan_flows(substep, (y, memory), jnp.arange(self.count))
        return y, status, memory


def with_substeps(bound: Bound, count: int) -> Bound:
    return bound if count == 1 else Substeps(bound, count)


class _Stacked(BoundWrapper, Remembering):
    """Takes the stacks apart for each flow of `operator`."""

    stacking: Stacking

    @property
    def _traits(self) -> Traits:
        return self.operator._traits._replace(part=())

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.operator.prepare(h, self.stacking.unstacked(y), args)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.stacking.stacked(self.operator.field(t, self.stacking.unstacked(y), args))

    def first_memory(self, y: PyTree) -> PyTree:
        return self.operator.first_memory(self.stacking.unstacked(y))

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
        y, source = self.stacking.unstacked(y), source and self.stacking.unstacked(source)
        y, status, memory = self.operator.resume(t, h, y, args, prepared, source, memory)
        return self.stacking.stacked(y), status, memory


class _Undone(BoundWrapper):
    """Takes `operator`'s flow backward from its end."""

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.operator.prepare(-h, y, args)

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        return self.operator.advance(t + h, -h, y, args, prepared, source)


class AsWritten(Bound):
    """Any operator, run through its public members with no binding.

    It hides the user's code from the compile cache, so it may run only inside a trace of that
    code, or in a direct call of a flow.
    """

    operator: Operator

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.operator.prepare(h, y, args)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return with_zeros(self.operator.field, t, y, args)

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        operator, inputs = self.operator._for_flow(h, args), (t, h, y, args, prepared)
        if source is not None:
            return _checked("flow_with_source", operator.flow_with_source(*inputs, source))
        if "flow_with_status" in vars(most_derived(type(operator), "flow", "flow_with_status")):
            return _checked("flow_with_status", operator.flow_with_status(*inputs))
        return operator.flow(*inputs), None


def _checked(name: str, result: object) -> Flowed:
    if not (isinstance(result, tuple) and len(result) == 2):
        raise TypeError(f"{name} must return a pair: the state, and a js.Status or None.")
    y, status = result
    if status is not None and jnp.asarray(status).dtype.kind not in "iu":
        raise TypeError(f"A status must be a js.Status code, got {jax.typeof(status)}.")
    return y, None if status is None else jnp.abs(jnp.asarray(status)).astype(np.int32).max()


class StandIn(BoundWrapper):
    """Takes the place of a flow that is not to be looked into. It is traced, but never run.

    Its result depends analytically on all its inputs, so what is done to those stays visible.
    """

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return _total((h, y, args))

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        total = _total((t, h, y, args, prepared, source))
        y = complexify(y) if jnp.iscomplexobj(h) else y
        y = jax.tree.map(lambda x: scale(total if is_complex(x) else total.real, x), y)
        return y, np.int32(Status.OK)


def _total(tree: PyTree) -> jax.Array:
    arrays = filter(is_array, jax.tree.leaves(tree))
    return jnp.stack([x.astype(np.complex64).sum() for x in arrays if not is_key(x)]).sum()
