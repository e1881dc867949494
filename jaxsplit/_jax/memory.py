"""Keep what was found out about arrays on the host, for as long as they live."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .types import Numeric, PyTree
from .unstable.tracing import eagerly, without_a_mesh

Answer = TypeVar("Answer")
_answers: dict[Hashable, Any] = {}


def remembered(
    arrays: Sequence[Numeric], question: Hashable, answer: Callable[[], Answer]
) -> Answer:
    """`answer()`, which is computed once if the concrete `arrays` cannot change."""
    if not all(map(_is_fixed, arrays)):
        return answer()
    key = question, *map(id, arrays)
    if key not in _answers:
        _answers[key] = answer()
        for array in arrays:
            weakref.finalize(array, _answers.pop, key, None)
    return _answers[key]


def on_device(tree: PyTree) -> PyTree:
    """`tree` as JAX's arrays, which can be kept for later calls, whose mesh may be another."""
    with eagerly(), without_a_mesh():
        return jax.tree.map(jnp.asarray, tree)


def _is_fixed(x: object) -> bool:
    owned = isinstance(x, np.ndarray) and x.flags.owndata and not x.flags.writeable
    return owned or isinstance(x, jax.Array)
