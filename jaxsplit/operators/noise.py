"""Random flows."""

from collections.abc import Callable

import jax
from jax.tree_util import Partial

from .._jax.derivatives import differentiated_as, frozen, frozen_unless, hoisted, with_derivative_of
from .._jax.streams import Stream, blank_key
from .._jax.trees import added, cast, select
from .._jax.types import PyTree
from .._status import Flowed
from ..staging.traced import Trace
from .binding.confined import timed
from .bound import Bound
from .context import Context
from .protocol import Operator, Traits, function_name

_PARAMETERS = "t, h, y, args, key"


class Noise(Operator):
    """A random term: `flow(t, h, y, args, key)` is `y` advanced from `t` by `h`, with a fresh key.

    The solve needs `key=` and fixed steps, and every `h` is real and positive. Every flow draws
    anew, also in each substep of a `Split` and each cell of a `Pointwise`, and a save between steps
    uses the draws of its step. Flows get Threefry keys. A key of another generator is converted,
    because under `vmap` those ignore all lanes' keys but the first.

    >>> walk = js.Noise(lambda t, h, y, args, key: y + h**0.5 * jax.random.normal(key, y.shape))
    >>> y = js.solve([walk], (0, 4), jnp.zeros(10_000), steps=8, key=jax.random.key(0)).y
    >>> print(f"{y.std():.1f}")
    2.0
    """

    function: Callable[..., PyTree]

    def __init__(self, flow: Callable[..., PyTree]) -> None:
        self.function = flow

    @property
    def _traits(self) -> Traits:
        return Traits(name=function_name(self.function))

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        raise TypeError(
            "A js.Noise gets its keys from a solve. Call its function with a key of your own, or, "
            "in a kind that wraps it, bind it with context.bind."
        )

    def result_like(self, context: Context) -> PyTree:
        return self._trace(context).result

    def bind_to(self, context: Context) -> Operator:
        if context.clock.against_noise:
            raise ValueError(f"{context.label} is noise, {context.clock.against_noise}")
        if context.forced:
            raise ValueError(f"{context.label} is noise, which has no value to balance.")
        if context.needs_field:
            raise ValueError(f"{context.label} is noise, but this method needs a right-hand side.")
        context.findings.noisy, trace = True, self._trace(context)
        return _BoundNoise(timed(context, trace.function, trace, _PARAMETERS))

    def _trace(self, context: Context) -> Trace:
        return context.trace_on_state(self.function, _PARAMETERS)


class _BoundNoise(Bound):
    function: Callable[..., PyTree]

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> Stream:
        return Stream(blank_key())

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        if source is not None:
            raise TypeError("Noise cannot take a source.")
        if not (isinstance(prepared, Stream) and prepared.surfaced):
            raise TypeError(
                "A kind that wraps js.Noise must return the inner `prepare` from its own, and hand "
                "that to the inner flow. It holds the key."
            )

        def call(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
            return cast(function(*inputs, prepared.keys), y)

        # The solver takes steps of length 0 for their derivative by h. That is infinite if the
        # flow has sqrt(h), which must not spoil the derivatives by anything else.
        function, start, state, parameters = frozen((self.function, t, y, args))
        of_h = hoisted(lambda h: call(function, start, h, state, parameters), h)
        at_rest = differentiated_as(lambda of_h, h, y: y, _with_slope_at_0)(of_h, h, y)
        moved = call(*frozen_unless(h != 0, (self.function, t, h, y, args)))
        return select(h != 0, moved, at_rest), None


def _with_slope_at_0(moves: PyTree, of_h: Partial, h: jax.Array, y: PyTree) -> PyTree:
    """`y`, with the flow's derivative by h on top. Only a derivative by h calls the flow again."""
    return with_derivative_of(y, added([y, of_h(frozen_unless(h == 0, h))])) if moves[1] else y
