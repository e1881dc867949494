"""What a trace of a scheme's parts, each advanced by itself, shows about the equation."""

from typing import NamedTuple

import jax

from ..._jax.types import PyTree, Shape
from ...jaxprs.mixing import Mixing, mixing_of
from ...jaxprs.structure import jaxpr_of, reads_first_input, transform_shapes
from .scheme import Scheme


class Shown(NamedTuple):
    reads_time: bool
    transforms: list[set[Shape]]  # For each array of the state: the shapes of its FFTs.
    mixing: Mixing


def shown_by_flows(scheme: Scheme, t: jax.Array, y: PyTree, args: PyTree) -> Shown:
    """What the `lone_flows` show for times like `t` and states like `y`."""

    def each_alone(t: jax.Array, h: jax.Array, y: PyTree) -> list[PyTree]:
        return [flow(t, y) for flow in scheme.lone_flows(h, y, args)]

    jaxpr = jaxpr_of(each_alone, t, t, y)
    shapes, count = transform_shapes(jaxpr), len(jax.tree.leaves(y))
    transforms = [set().union(*shapes[k::count]) for k in range(count)]
    return Shown(reads_first_input(jaxpr), transforms, mixing_of(jaxpr, count))
