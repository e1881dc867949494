"""A fault of JAX 0.11.1 on a CPU, which Colab has.

A large FFT runs on one of XLA's workers, and waits there for the others. So with one such FFT on
each core at once, the program never ends.
"""

import collections
import contextvars
import os
from collections.abc import Callable, Sequence

import jax

from .._warnings import warn
from .devices import platform_for
from .threads import cores
from .types import PyTree, Shape
from .unstable.jaxprs import Jaxpr, Literal, Var, inner_jaxprs, type_of
from .unstable.tracing import FFTS_CAN_HANG, settings, under_transformation

UNTHREADED: dict[str, str | bool] = {"xla_cpu_multi_thread_eigen": False}
_FLAG = "--xla_cpu_multi_thread_eigen=false"
_LARGE = 2**15  # Entries. A smaller FFT keeps to its own worker.
_will_run = contextvars.ContextVar("will_run", default=True)


def _can_hang() -> bool:
    return FFTS_CAN_HANG and _FLAG not in os.environ.get("XLA_FLAGS", "")


def must_keep_ffts_small(x: jax.Array) -> bool:
    """Whether large FFTs of `x` could hang, if each device of a mesh took one."""
    return _can_hang() and x.size >= _LARGE // 2 and platform_for(x) == "cpu"


def by_lines(transform: Callable[[jax.Array], jax.Array], x: jax.Array, axis: int) -> jax.Array:
    """A `transform` of vectors along `axis`, on so few lines at a time that no FFT is large."""
    lines = jax.numpy.moveaxis(x, axis, -1)
    count = max(1, _LARGE // (2 * x.shape[axis] + 2))  # An inverse real FFT doubles the length.
    result = jax.lax.map(transform, lines.reshape(-1, x.shape[axis]), batch_size=count)
    return jax.numpy.moveaxis(result.reshape(*lines.shape[:-1], -1), -1, axis)


def shapes_of(function: Callable[[], PyTree]) -> PyTree:
    """`jax.eval_shape`, which runs nothing and so needs no warning."""
    token = _will_run.set(False)
    try:
        return jax.eval_shape(function)
    finally:
        _will_run.reset(token)


def guarded_jit(
    function: Callable[..., PyTree], donated: Sequence[int] = ()
) -> Callable[..., PyTree]:
    """`jax.jit`, with FFTs that keep to one worker wherever they might wait for each other."""
    plain = jax.jit(function, donate_argnums=donated)
    if not _can_hang():
        return plain
    unthreaded = jax.jit(function, donate_argnums=donated, compiler_options=UNTHREADED)
    widths: dict[tuple[Shape, ...], int] = {}

    def call(*data: PyTree) -> PyTree:
        shapes = tuple([getattr(x, "shape", ()) for x in jax.tree.leaves(data)])
        if widths.get(shapes, 2) < 2:  # The usual case comes first, since a stepper calls often.
            return plain(*data)
        if settings()["jax_disable_jit"] or not _will_run.get() or platform_for(data) != "cpu":
            return plain(*data)
        if shapes not in widths:
            widths[shapes] = ffts_at_once(plain.trace(*data).jaxpr.jaxpr)
        if not 1 < cores() <= widths[shapes]:
            return plain(*data)
        if not under_transformation():
            return unthreaded(*data)
        warn(  # Only the outermost program can set the compiler's options.
            f"This solve has {widths[shapes]} large FFTs side by side, and on {cores()} cores JAX "
            f"{jax.__version__} can hang on that. Set XLA_FLAGS={_FLAG} before JAX starts, stack "
            "the fields in one array, or upgrade to JAX 0.12.1."
        )
        return plain(*data)

    return call


def ffts_at_once(jaxpr: Jaxpr) -> int:
    """How many large FFTs may run at once: the most that have equally many others before them."""
    depths: dict[Var, int] = {}
    widths: collections.Counter[int] = collections.Counter()
    for eqn in jaxpr.eqns:
        depth = max((depths.get(x, 0) for x in eqn.invars if not isinstance(x, Literal)), default=0)
        width = max(map(ffts_at_once, inner_jaxprs(eqn)), default=0)
        if eqn.primitive.name == "fft":
            width = int(max(type_of(eqn.invars[0]).size, type_of(eqn.outvars[0]).size) >= _LARGE)
        if eqn.primitive.name == "shard_map":  # The devices of a CPU share its workers.
            width *= eqn.params["mesh"].size
        widths[depth] += width
        depths.update(dict.fromkeys(eqn.outvars, depth + bool(width)))
    return max(widths.values(), default=0)
