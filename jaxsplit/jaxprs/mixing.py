"""Along which axes code mixes the entries of a state. That tells a grid from a list of unknowns.

An axis goes by its length, which survives a transpose or a `vmap`, and which the arrays on one grid
share.
"""

from typing import NamedTuple

from .._jax.trees import FEW
from .._jax.types import Shape
from .._jax.unstable.jaxprs import Jaxpr
from .dataflow import STATE, Marks, Use, follow, union
from .primitives import Is

# A matrix or a table of indices may be a stencil, or the reactions among up to so many species.
MOST_SPECIES = 64
_SHIFTS = {"slice", "dynamic_slice", "pad", "concatenate", "split"}
_HOLDERS = {"scan", "while", "cond"}
_IN_PLACE = {"transpose", "stack", "unstack", "optimization_barrier", "stop_gradient", "name"}


class Mixing(NamedTuple):
    """The lengths of the long axes whose entries act on each other."""

    as_neighbours: frozenset[int]  # By a shift, a transform or a convolution.
    otherwise: frozenset[int]  # By a matrix, a table of indices, or a primitive that is unknown.

    @property
    def lengths(self) -> frozenset[int]:
        return self.as_neighbours | self.otherwise

    @property
    def grids(self) -> frozenset[int]:
        """The lengths of those that are taken for a grid."""
        return self.as_neighbours | {n for n in self.otherwise if n > MOST_SPECIES}


def mixing_of(jaxpr: Jaxpr, count: int) -> Mixing:
    """How `jaxpr` mixes the entries of a state, whose arrays are its last `count` inputs."""
    as_neighbours, otherwise = set[int](), set[int]()

    def rule(use: Use) -> Marks:
        for k, marks in enumerate(use.marks):
            if marks and (lengths := _of_neighbours(use, use.shapes[k])) is not None:
                as_neighbours.update(lengths)
            elif marks:
                otherwise.update(_of_others(use, k))
        return union(use.marks)

    follow(jaxpr, [Marks()] * (len(jaxpr.invars) - count) + [Marks({STATE})] * count, rule)
    return Mixing(*(frozenset(n for n in x if n > FEW) for x in (as_neighbours, otherwise)))


def _of_neighbours(use: Use, shape: Shape) -> list[int] | None:
    """The lengths along which an operand's neighbours meet. None for another kind of primitive."""
    result = use.shapes[-1]
    if use.name == "fft":
        axes = len(use.params["fft_lengths"])
        return [*shape[-axes:], *result[-axes:]]
    if use.name in _SHIFTS:  # To pick out a few entries is no shift.
        pairs = zip(shape, result, strict=False)
        return [n for pair in pairs if pair[0] != pair[1] and min(pair) > FEW for n in pair]
    if use.name == "reshape":  # Whatever follows on a flat grid is not seen on its own axes.
        return [n for n in shape if n not in result]
    if use.name.startswith(("conv_", "reduce_window", "cum")):
        return list(shape)
    return None


def _of_others(use: Use, k: int) -> list[int]:
    """The lengths along which the entries of operand k may meet, for any other primitive."""
    shape = use.shapes[k]
    if use.name == "dot_general":
        return [shape[axis] for axis in use.params["dimension_numbers"][0][k]]
    if use.name.startswith(("gather", "scatter")):
        return list(shape) if max(use.shapes[1], default=0) > FEW else []
    is_a_total = use.name.startswith(("reduce_", "arg"))
    stays = use.name in _IN_PLACE | _HOLDERS or any(map(use.has, (Is.POINTWISE, Is.COPY, Is.CALL)))
    return [] if stays or is_a_total else list(shape)
