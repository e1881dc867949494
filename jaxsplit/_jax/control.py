"""Branches and loops that suit `vmap`, reverse mode and a GPU."""

import functools
from collections.abc import Callable, Sequence

import jax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from .._status import Flowed
from .sharding import scalars_on_the_mesh
from .transforms import any_lane, vary_like
from .trees import select
from .types import PyTree
from .unstable.tracing import Primitive, identity_primitive

Body = Callable[[PyTree], PyTree]
_DECISION = "jaxsplit_decision"


def when(
    condition: ArrayLike, compute: Callable[[], PyTree], otherwise: PyTree, branch: bool
) -> PyTree:
    """`compute()` in the lanes where `condition` holds.

    With `branch` it is skipped if there are none. Without, a GPU does not wait to find that out.
    """
    otherwise = scalars_on_the_mesh(vary_like(otherwise, (otherwise, condition)))

    def chosen() -> PyTree:
        return select(condition, compute(), otherwise)

    return jax.lax.cond(any_lane(condition), chosen, lambda: otherwise) if branch else chosen()


def repeat(body: Body, count: int, carry: PyTree) -> PyTree:
    """`body` applied `count` times, as a scan, so that reverse mode can pass through it."""
    if count == 1:
        return body(carry)
    return jax.lax.scan(lambda carry, _: (body(carry), None), carry, length=count)[0]


def anew(x: jax.Array, changing: jax.Array) -> jax.Array:
    """`x`, as XLA sees it depending on a finite real number that is `changing` in a loop.

    XLA would compute whatever follows from `x` ahead of the loop, and keep that in memory.
    """
    return x + (0 * jax.lax.stop_gradient(changing)).astype(x.dtype)


def checkpointed(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, whose inputs and `decided` values reverse mode keeps. It redoes the rest."""
    return jax.checkpoint(function, prevent_cse=False, policy=_is_decision)


def _is_decision(primitive: Primitive, /, *inputs: object, **params: object) -> bool:
    """JAX's own policy for names fails on a primitive that has a parameter called `prim`."""
    return primitive.name == "name" and params["name"] == _DECISION


def decided(x: jax.Array) -> jax.Array:
    """Mark a value that steers a loop. Computed again, it may round and steer otherwise."""
    return checkpoint_name(x, _DECISION)


PAUSE = "jaxsplit_pause"  # The primitive that `pause_point` leaves in a trace.
_pause = identity_primitive("pause", transpose=lambda cotangent, _: [_marked(cotangent)])


def pause_point(tree: PyTree) -> PyTree:
    """`tree`, which marks the loop around it as one that may pause between its trips.

    `staging/pausing.py` reads the mark, and the compiler drops it. It passes to reverse mode.
    """
    return jax.tree.map(_marked, tree)


def _marked(x: PyTree) -> PyTree:
    """A symbolic zero stays as it is."""
    return _pause(x) if isinstance(x, jax.Array) else x


def in_groups(
    body: Body,
    count: int,
    size: int,
    spans: Sequence[int],
    busy: Callable[[PyTree], jax.Array] | None = None,
    least: int = 0,
) -> tuple[Body, int]:
    """A longer body and a smaller count, which cover `count` calls of a `body` of `size` steps.

    They may overshoot. For each of `spans` there is a checkpoint every that many steps. If `busy`
    is given, a group of at least `least` steps is skipped unless `busy(carry)`.
    """

    def skipping(group: Body, carry: PyTree) -> PyTree:
        assert busy
        return jax.lax.cond(any_lane(busy(carry)), group, lambda carry: carry, carry)

    for span in sorted(set(spans)):
        if size <= span < size * count:
            calls = -(-span // size)
            body = functools.partial(repeat, body, calls)
            body = checkpointed(
                functools.partial(skipping, body) if busy and span >= least else body
            )
            size, count = size * calls, -(-count // calls)
    return body, count


def scan_flows(flow: Callable[[PyTree, PyTree], Flowed], y: PyTree, rows: PyTree) -> Flowed:
    """`y, status = flow(y, row)` for each row in turn: the last `y`, and the worst status."""
    y, statuses = jax.lax.scan(flow, vary_like(y, y), rows)
    return y, None if statuses is None else statuses.max()
