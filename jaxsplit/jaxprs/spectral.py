"""Cancel a forward FFT against the inverse FFT that made its operand.

Between the two there may be sums, factors that are constant along the transformed axes, a real
part, and moves along other axes. Any other operation leaves both transforms as they are.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import FftType

from .._jax.hermitian import Axes, all_modes, of_a_real_field, of_the_real_part
from .._jax.trees import complex_dtype, complexify, is_complex, scale
from .._jax.types import Numeric, PyTree, Shape
from .._jax.unstable.jaxprs import (
    Code,
    JaxprEqn,
    Literal,
    Operand,
    apply_primitive,
    called_code,
    equations,
    mixed_arithmetic,
    name_of,
    run_equation,
    run_jaxpr,
    type_of,
    without_dead_code,
)
from .._jax.unstable.tracing import settings
from .evaluate import code_of, evaluate


class _Modes(NamedTuple):
    """The FFT of an array along some of its axes."""

    values: jax.Array
    axes: Axes  # Counted from the end.
    # The array's values are real, and `irfftn` of these half modes gives them. Parts that no real
    # field has, such as an imaginary mean, may still be there.
    is_half: bool

    def whole(self, shape: Shape) -> jax.Array:
        """All of the modes of an array of this `shape`."""
        if not self.is_half:
            return self.values
        length = shape[self.axes[-1]]
        return all_modes(of_a_real_field(self.values, self.axes, length), self.axes, length)


class _Sum(NamedTuple):
    """An `array` that is the inverse FFT of `modes`, plus `rest`. None stands for zero."""

    array: Numeric
    modes: _Modes | None
    rest: Numeric | None
    cheaper: jax.Array | None = None  # If `array` is a real FFT: it, with such parts left in.


def with_transforms_cancelled(compute: Callable[[], PyTree], for_irfft: Sequence[bool]) -> PyTree:
    """`compute()` to rounding, with no more FFTs than it needs.

    `for_irfft` flags each array of the result that only ever goes to an inverse real FFT. Such an
    array may differ in the parts that `irfftn` drops.
    """
    if settings()["jax_disable_jit"]:
        return compute()
    written, structure = code_of(compute)
    choices = [without_dead_code(written)]
    if _entries_transformed(choices[0]):
        cancelled, _ = code_of(lambda: list(map(_as_result, _run(written, []), for_irfft)))
        choices.append(without_dead_code(cancelled))
    # In a tie the code as written wins, since the other does some of its sums twice.
    return jax.tree.unflatten(structure, run_jaxpr(*min(choices, key=_entries_transformed)))


def _entries_transformed(code: Code) -> int:
    ffts = (eqn for eqn in equations(code.jaxpr) if name_of(eqn) == "fft")
    return sum(max(type_of(x).size for x in (*eqn.invars, *eqn.outvars)) for eqn in ffts)


def _as_result(x: _Sum | Numeric, for_irfft: bool) -> Numeric:
    x = _as_sum(x)
    return x.cheaper if for_irfft and x.cheaper is not None else x.array


def _as_sum(x: _Sum | Numeric) -> _Sum:
    return x if isinstance(x, _Sum) else _Sum(x, None, x)


def _run(code: Code, inputs: Sequence[_Sum]) -> list[_Sum]:
    """Each array is computed as written. Whatever a shorter way makes needless is dead code."""
    makers = {var: eqn for eqn in code.jaxpr.eqns for var in eqn.outvars}

    def rule(eqn: JaxprEqn, read: Callable[[Operand], _Sum]) -> list[_Sum]:
        def known(x: Operand) -> _Sum:
            is_zero = isinstance(x, Literal) and not np.any(x.val)
            return _Sum(read(x), None, None) if is_zero else _as_sum(read(x))

        name, operands = name_of(eqn), list(map(known, eqn.invars))
        if name == "jit":
            return _run(called_code(eqn), operands)
        arrays = run_equation(eqn, *(x.array for x in operands))
        if arithmetic := mixed_arithmetic(eqn, makers):
            name, operands = arithmetic[0], list(map(known, arithmetic[1]))
        found = _RULES[name](_Use(name, eqn, operands, arrays)) if name in _RULES else None
        return found or list(map(_as_sum, arrays))

    return evaluate(code, inputs, rule)


class _Use(NamedTuple):
    """An equation, with what is known of its operands and with its results as written."""

    name: str
    eqn: JaxprEqn
    operands: list[_Sum]
    arrays: list[jax.Array]


Found = list[_Sum] | None  # What is known of the results, or None if nothing is.


def _transform(use: _Use) -> Found:
    (operand,), (array,), kind = use.operands, use.arrays, use.eqn.params["fft_type"]
    axes = tuple(range(-len(use.eqn.params["fft_lengths"]), 0))
    if operand.modes is None and operand.rest is None:
        return [_Sum(jnp.zeros_like(array), None, None)]
    if kind in (FftType.IFFT, FftType.IRFFT):
        return [_Sum(array, _Modes(operand.array, axes, kind == FftType.IRFFT), None)]
    if operand.modes is None or operand.modes.axes != axes:
        return None
    result = operand.modes.whole(array.shape) if kind == FftType.FFT else operand.modes.values
    if operand.rest is not None:
        result += apply_primitive(use.eqn, operand.rest)[0]
    if kind == FftType.FFT:
        return [_as_sum(result)]
    exact = of_a_real_field(result, axes, operand.array.shape[-1])
    return [_Sum(exact, None, exact, cheaper=result)]


def _linear(
    use: _Use,
    terms: Sequence[_Sum],
    on_rests: Callable[..., Sequence[jax.Array]],
    on_modes: Callable[..., Sequence[jax.Array]],
    needs_all_modes: bool = False,
) -> Found:
    """The results of a map that is linear in all the `terms`, and commutes with their FFT."""
    if all(x.modes is None and x.rest is None for x in terms):
        return [_Sum(array, None, None) for array in use.arrays]
    spectral = [x for x in terms if x.modes]
    grid = {(x.modes.axes, _grid(x.array, x.modes.axes)) for x in spectral if x.modes}
    if len(grid) != 1:
        return None
    ((axes, lengths),) = grid
    if any(_grid(array, axes) != lengths for array in use.arrays):
        return None
    is_half = not needs_all_modes and all(x.modes and x.modes.is_half for x in spectral)
    modes = on_modes(*(_modes_of(x, axes, lengths, is_half) for x in terms))
    rests: Sequence[jax.Array | None] = [None] * len(modes)
    if any(x.rest is not None for x in terms):
        rests = on_rests(*(jnp.zeros_like(x.array) if x.rest is None else x.rest for x in terms))
    return [
        _Sum(array, _Modes(values, axes, is_half), rest)
        for array, values, rest in zip(use.arrays, modes, rests, strict=True)
    ]


def _grid(array: Numeric, axes: Axes) -> Shape:
    """The lengths of the axes from the first transformed one on."""
    return np.shape(array)[min(axes) :]


def _modes_of(term: _Sum, axes: Axes, lengths: Shape, is_half: bool) -> jax.Array:
    """The term's modes, in half or whole. They are zeros if none are known."""
    if term.modes:
        return term.modes.values if is_half else term.modes.whole(lengths)
    shape = [*np.shape(term.array)[: min(axes)], *lengths]
    shape[axes[-1]] = shape[axes[-1]] // 2 + 1 if is_half else shape[axes[-1]]
    return complexify(jnp.zeros(shape, jnp.result_type(term.array)))


def _sum(use: _Use) -> Found:
    (array,), combine = use.arrays, _SUMS[use.name]

    def total(dtype: np.dtype, *terms: Numeric) -> jax.Array:
        arrays = (jnp.asarray(x).astype(dtype) for x in terms)
        return combine(*(jax.lax.broadcast_to_rank(x, array.ndim) for x in arrays))

    return _linear(
        use,
        use.operands,
        lambda *rests: [jnp.broadcast_to(total(array.dtype, *rests), array.shape)],
        lambda *modes: [total(complex_dtype(array.dtype), *modes)],
    )


def _product(use: _Use) -> Found:
    """A product or a quotient with a factor that is constant along the transformed axes."""
    term, other = use.operands if use.operands[0].modes or use.name == "div" else use.operands[::-1]
    factor, (array,) = jnp.asarray(other.array), use.arrays
    if term.modes is None or math.prod(factor.shape[min(term.modes.axes) :]) != 1:
        return None

    def times(x: jax.Array) -> list[jax.Array]:
        x = complexify(x) if is_complex(array) else x
        weight = jax.lax.broadcast_to_rank(1 / factor if use.name == "div" else factor, x.ndim)
        return [scale(weight, x)]

    return _linear(use, [term], times, times, needs_all_modes=is_complex(factor))


def _cast(use: _Use) -> Found:
    dtype = use.arrays[0].dtype
    if dtype.kind not in ("c" if jnp.iscomplexobj(use.operands[0].array) else "fc"):
        return None
    return _linear(
        use, use.operands, lambda x: [x.astype(dtype)], lambda x: [x.astype(complex_dtype(dtype))]
    )


def _real_part(use: _Use) -> Found:
    ((_, modes, rest, _),), (array,) = use.operands, use.arrays
    if modes is None:
        return None
    half = modes.values if modes.is_half else of_the_real_part(modes.values, modes.axes)
    return [_Sum(array, _Modes(half, modes.axes, True), None if rest is None else rest.real)]


def _transpose(use: _Use) -> Found:
    """An FFT along other axes than the last ones moves those there, and back."""
    ((_, modes, rest, _),), (array,) = use.operands, use.arrays
    order = use.eqn.params["permutation"]
    if modes is None:
        return [_Sum(array, None, None if rest is None else array)]
    axes = tuple(list(order).index(axis + array.ndim) - array.ndim for axis in modes.axes)
    moved = _Modes(modes.values.transpose(order), axes, modes.is_half)
    return [_Sum(array, moved, None if rest is None else rest.transpose(order))]


def _move(use: _Use) -> Found:
    """Picking, stacking or repeating whole grids, as for a state that stacks several fields."""
    params, count = use.eqn.params, 1 if use.name == "dynamic_slice" else len(use.operands)
    terms, indices = use.operands[:count], [x.array for x in use.operands[count:]]
    depth = max((-min(x.modes.axes) for x in terms if x.modes), default=0)
    if depth and not _leaves_the_grid(use, depth):
        return None

    def on_modes(*xs: jax.Array) -> list[jax.Array]:
        grid, shapes = xs[0].shape[-depth:], ("limit_indices", "slice_sizes", "shape")
        fitted = {name: (*params[name][:-depth], *grid) for name in shapes if name in params}
        return apply_primitive(use.eqn.replace(params={**params, **fitted}), *xs, *indices)

    return _linear(use, terms, lambda *xs: apply_primitive(use.eqn, *xs, *indices), on_modes)


def _leaves_the_grid(use: _Use, depth: int) -> bool:
    """Whether a move that keeps the shape of the last `depth` axes also leaves them alone."""
    params, rank = use.eqn.params, max(np.ndim(use.operands[0].array), use.arrays[0].ndim)
    if use.name == "broadcast_in_dim":
        return tuple(params["broadcast_dimensions"][-depth:]) == tuple(range(rank - depth, rank))
    named = [params[name] for name in ("axis", "dimension", "dimensions") if name in params]
    return bool((np.ravel(named) < rank - depth).all())


_SUMS: Mapping[str, Callable[..., jax.Array]] = {
    "add": jnp.add,
    "sub": jnp.subtract,
    "neg": jnp.negative,
}
_MOVES = "slice dynamic_slice squeeze broadcast_in_dim concatenate stack unstack split"
_RULES: Mapping[str, Callable[[_Use], Found]] = {
    "fft": _transform,
    "convert_element_type": _cast,
    "real": _real_part,
    "transpose": _transpose,
    **dict.fromkeys(_SUMS, _sum),
    **dict.fromkeys(["mul", "div"], _product),
    **dict.fromkeys(_MOVES.split(), _move),
}
