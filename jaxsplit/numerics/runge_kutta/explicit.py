"""One explicit Runge-Kutta step, in the shape that XLA runs fastest.

XLA fuses a stencil into the next one and then recomputes it for every neighbour. So a pointwise
field gets its stages written out, so that they fuse, while one that couples entries has each stage
stored: by a loop on a CPU, where old XLA ignores barriers, and by a barrier on a GPU, where each
trip of a loop costs launches.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from ..._jax.transforms import any_lane
from ..._jax.trees import LARGE, add_scaled, entries, nan_like, real_dtype, scale, take
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import STACKS_ARE_SLOW
from ...jaxprs.stacks import VectorField, restacked, restacked_in_turn, unstacked
from ...jaxprs.structure import structure
from .tableau import Tableau, stability_polynomial

_TINY = 16  # Up to this many entries, a loop over stages costs more than their arithmetic.
_FEW_STAGES = 4  # A GPU loops over more stages, since each one written out is a kernel to compile.

Stage = Callable[[PyTree, jax.Array], PyTree]  # (carry, the stage's row of coefficients) -> carry
StageLoop = Callable[[Stage, PyTree, jax.Array], PyTree]  # Runs a stage for each row.
Store = Callable[[PyTree], PyTree]  # An identity, which may keep XLA from fusing across it.


def runge_kutta(
    f: VectorField, tableau: Tableau, t: jax.Array, h: jax.Array, y: PyTree, tune_for: str
) -> PyTree:
    """`y` after one step of `tableau` on y' = f(t, y), from `t` to `t + h`."""
    f = jax.jit(functools.partial(f), inline=True)  # So that all stages share one trace.
    traits, gpu = structure(f, t, y), tune_for == "gpu"
    if not traits.pointwise and len(tableau.b) > 1 and (apart := unstacked(f, t, y)):
        fields = runge_kutta(apart.f, tableau, t, h, apart.y, tune_for)
        in_turn = not gpu and _is_slow_to_stack(tableau, y)
        return restacked_in_turn(fields) if in_turn else restacked(fields)
    fuse = traits.pointwise or entries(y) <= _TINY or len(tableau.b) == 1
    written_out = fuse or gpu and len(tableau.b) <= _FEW_STAGES
    # A CPU overlaps the entries of a short kernel, but not those of a chain of costly functions.
    too_long = traits.costly and not gpu and entries(y) > _TINY
    store: Store = (lambda stage: stage) if fuse and not too_long else jax.lax.optimization_barrier
    loop = _scan if gpu else _unrolled_if_large
    polynomial = stability_polynomial(tableau)
    if traits.affine and polynomial.all():
        # On an affine field a step is a polynomial in it, which needs no sum of stages.
        ratios = (polynomial[1:] / polynomial[:-1])[::-1]
        if written_out:
            return _horner(f, ratios, t, h, y, store)
        sizes = scale(_constant(ratios, h), h)
        return loop(lambda z, size: add_scaled(y, size, f(t, z)), y, sizes)
    if written_out:
        return _written_out(f, tableau, t, h, y, store)
    if np.tril(tableau.a, -2).any():
        return _stored(f, tableau, t, h, y)
    return _chained(f, tableau, t, h, y, loop)


def _is_slow_to_stack(tableau: Tableau, y: PyTree) -> bool:
    """Whether a CPU runs a step of `tableau` slowly if its kernel ends in stacking the fields.

    With many stages such a kernel can take tens of times as long. That holds at any size, so also
    for a tiny state, which may be one lane of a large batch.
    """
    return len(tableau.b) > _FEW_STAGES or STACKS_ARE_SLOW and entries(y) >= LARGE


def _scan(stage: Stage, carry: PyTree, rows: jax.Array) -> PyTree:
    return jax.lax.scan(lambda carry, row: (stage(carry, row), None), carry, rows)[0]


def _unrolled_if_large(stage: Stage, carry: PyTree, rows: jax.Array) -> PyTree:
    """Run `stage` for each row in a scan, which is unrolled if the state is large.

    A scan has to copy each result, and unrolling avoids that. A branch on a run-time condition then
    keeps the stages from fusing, in every XLA version.
    """
    if entries(carry) < LARGE:
        return _scan(stage, carry, rows)

    def unfused(carry: PyTree, row: jax.Array) -> tuple[PyTree, None]:
        finite = any_lane(jnp.isfinite(row).all())
        return jax.lax.cond(finite, lambda: stage(carry, row), lambda: nan_like(carry)), None

    return jax.lax.scan(unfused, carry, rows, unroll=4)[0]


def _constant(values: npt.ArrayLike, h: jax.Array) -> Numeric:
    return np.asarray(values, real_dtype(h))


def _change(f: VectorField, t: jax.Array, h: jax.Array, y: PyTree) -> PyTree:
    """h f(t, y). Scaling here leaves the weights constants, which keeps a tiny loop small enough
    for XLA to compile as one kernel."""
    return jax.tree.map(lambda slope: scale(h, slope), f(t, y))


def _horner(
    f: VectorField, ratios: np.ndarray, t: jax.Array, h: jax.Array, y: PyTree, store: Store
) -> PyTree:
    """A step on an affine field by Horner's rule: z = y + ratio h f(t, z) for each ratio.

    `ratios` are those of successive coefficients of the stability polynomial, highest first.
    """
    z = y
    for ratio in ratios.tolist():
        z = store(add_scaled(y, _constant(ratio, h), _change(f, t, h, z)))
    return z


def _written_out(
    f: VectorField, tableau: Tableau, t: jax.Array, h: jax.Array, y: PyTree, store: Store
) -> PyTree:
    """A step with each stage traced separately, so that zero weights cost nothing."""
    changes: list[PyTree] = []

    def combine(weights: tuple[float, ...]) -> PyTree:
        total = y
        for weight, change in zip(weights, changes, strict=False):
            if weight:
                total = add_scaled(total, _constant(weight, h), change)
        return total

    for row, node in zip(tableau.a, tableau.c, strict=True):
        changes.append(store(_change(f, t + node * h, h, combine(row))))
    return combine(tableau.b)


def _chained(
    f: VectorField, tableau: Tableau, t: jax.Array, h: jax.Array, y: PyTree, loop: StageLoop
) -> PyTree:
    """A step as a loop, for a tableau whose stages each need only the one before.

    Classical RK4 is such a tableau. One running sum then replaces the stored slopes.
    """

    def stage(carry: tuple[PyTree, PyTree], sizes: jax.Array) -> tuple[PyTree, PyTree]:
        point, total = carry
        slope = f(t + sizes[0], point)
        return add_scaled(y, sizes[1], slope), add_scaled(total, sizes[2], slope)

    rows = np.column_stack([tableau.c, [*tableau.c[1:], 0.0], tableau.b])
    return loop(stage, (y, y), scale(_constant(rows, h), h))[1]


def _stored(f: VectorField, tableau: Tableau, t: jax.Array, h: jax.Array, y: PyTree) -> PyTree:
    """A step as a scan that stores the slope of every stage, which serves any tableau."""
    count = len(tableau.b)

    def stage(
        carry: tuple[PyTree, PyTree], row: tuple[Numeric, jax.Array, jax.Array]
    ) -> tuple[tuple[PyTree, PyTree], None]:
        (point, slopes), (index, offset, sizes) = carry, row
        slope = f(t + offset, point)
        slopes = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, index, 0), slopes, slope
        )
        point = y
        for k in range(count):
            point = add_scaled(point, sizes[k], take(slopes, k))
        return (point, slopes), None

    blank = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(count, *x.shape)), y)
    following = scale(_constant([*tableau.a[1:], tableau.b], h), h)
    rows = np.arange(count), scale(_constant(tableau.c, h), h), following
    return jax.lax.scan(stage, (y, blank), rows)[0][0]
