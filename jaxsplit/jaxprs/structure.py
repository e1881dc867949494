"""What a vector field is made of, which decides the fastest way to step it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

from .._jax.types import Numeric, PyTree, Shape
from .._jax.unstable.jaxprs import Jaxpr, inputs_read
from .dataflow import STATE, TIME, Marks, Use, follow, union
from .primitives import Is, contains, has, names_in, row_of

_NONLINEAR, _COUPLED, _COSTLY = "nonlinear", "coupled", "costly"


class Structure(NamedTuple):
    affine: bool  # f(t, y) = L y + b with constant L and b.
    pointwise: bool  # Each entry of f depends only on that entry of each leaf.
    stores: bool  # It has a transform or a matrix product, which XLA fuses with nothing.
    costly: bool  # The state passes through a function that is `Is.COSTLY`.
    operations: int


def structure(f: Callable[[jax.Array, PyTree], PyTree], t: Numeric, y: PyTree) -> Structure:
    """The structure of `f`, from its trace. An unknown primitive is nonlinear and coupled."""
    jaxpr = jaxpr_of(f, t, y)
    inputs = [Marks({TIME})] + [Marks({STATE})] * len(jax.tree.leaves(y))
    marks, names = union(follow(jaxpr, inputs, _rule)), names_in(jaxpr)
    affine = not marks & {TIME, _NONLINEAR} and not jaxpr.effects  # An effect may hide a clock.
    stores = any(has(name, Is.STORED) for name in set(names))
    return Structure(affine, _COUPLED not in marks, stores, _COSTLY in marks, len(names))


def _rule(use: Use) -> Marks:
    marks = union(use.marks)
    if STATE not in marks:
        return marks
    if not is_linear(use):
        marks |= {_NONLINEAR}
    if use.has(Is.COSTLY):
        marks |= {_COSTLY}
    return marks if use.has(Is.POINTWISE) else marks | {_COUPLED}


def is_linear(use: Use) -> bool:
    """Whether this use of a primitive is linear in the operands that depend on the state."""
    places = {k for k, marks in enumerate(use.marks) if STATE in marks}
    if use.name in ("convert_element_type", "fft"):
        return use.takes + use.gives in ("ff", "fc", "cc")
    if use.name == "integer_pow":
        return use.params["y"] == 1
    if use.has(Is.BILINEAR):
        return len(places) == 1
    return use.has(Is.LINEAR) or places.issubset(row_of(use.name).linear_in)


def jaxpr_of(function: Callable[..., PyTree], *inputs: PyTree) -> Jaxpr:
    """A fresh trace. JAX would reuse an earlier one of the same function, even if it is stale."""
    return jax.make_jaxpr(lambda *xs: function(*xs))(*inputs).jaxpr


def has_branch(function: Callable[..., PyTree], *inputs: PyTree) -> bool:
    """Whether `function` has a branch or a loop of unknown length. A GPU waits at each."""
    return contains(jaxpr_of(function, *inputs), Is.WAIT)


def reads_first_input(jaxpr: Jaxpr) -> bool:
    """Whether a result or an effect of `jaxpr` depends on its first input."""
    return inputs_read(jaxpr, len(jaxpr.outvars))[0]


def transform_shapes(jaxpr: Jaxpr) -> list[set[Shape]]:
    """For each result: the lengths of the axes of every FFT between the inputs and it."""
    shapes: dict[str, Shape] = {}

    def rule(use: Use) -> Marks:
        if use.name != "fft":
            return union(use.marks)
        shape = tuple(use.params["fft_lengths"])
        shapes[str(shape)] = shape
        return union(use.marks) | {str(shape)}

    results = follow(jaxpr, [Marks({STATE})] * len(jaxpr.invars), rule)
    return [{shapes[mark] for mark in marks - {STATE}} for marks in results]


def is_polynomial(jaxpr: Jaxpr, inputs: Sequence[Marks]) -> bool:
    """Whether the results of `jaxpr` are polynomials of the inputs that are marked `STATE`."""

    def rule(use: Use) -> Marks:
        is_power = use.name == "square" or use.name == "integer_pow" and use.params["y"] >= 0
        keeps = any(map(use.has, (Is.BILINEAR, Is.REAL_LINEAR, Is.TRANSPARENT)))
        is_fine = STATE not in union(use.marks) or is_linear(use) or is_power or keeps
        return union(use.marks) | (set() if is_fine else {_NONLINEAR})

    return _NONLINEAR not in union(follow(jaxpr, inputs, rule))
