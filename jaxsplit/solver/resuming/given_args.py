"""The `args` of one call of a stepper, as data for the program that its problem's `args` shaped."""

import jax
import numpy as np

from ..._jax.trees import is_array
from ..._jax.types import Numeric, PyTree
from ...staging.fingerprint import as_key
from ...staging.opaque import Opaque

_WIDER = {"b": "f", "u": "i", "i": "ufc", "f": "c"}  # The other kinds that each may stand for.


def data_of(args: PyTree, own: Opaque) -> list[Numeric]:
    """The arrays of `args`, which has to be like the problem's `own` in all but their values."""
    leaves, structure = jax.tree.flatten(args)
    expected, others = own.rest.value
    if structure != expected:
        raise TypeError(
            f"args has the structure {structure}, but the problem's has {expected}. It replaces "
            "the problem's whole, as in args={**problem.args, 'force': 0.5}."
        )
    arrays, data = dict(zip(own.places, own.data, strict=True)), []
    for k, (new, old) in enumerate(zip(leaves, others, strict=True)):
        try:
            if k in arrays:
                data.append(_as_data(new, arrays[k]))
            else:
                _require_the_same(new, old)
        except TypeError as error:
            path = jax.tree.leaves_with_path(args)[k][0]
            raise TypeError(f"args{jax.tree_util.keystr(path)} {error}") from None
    return data


def are_the_same(new: list[Numeric], old: list[Numeric]) -> bool:
    """Whether two lists from `data_of` are sure to be equal. No array is read from a device."""

    def is_same(a: Numeric, b: Numeric) -> bool:
        return (
            a is b or type(a) is type(b) and not isinstance(a, jax.Array) and np.array_equal(a, b)
        )

    return len(new) == len(old) and all(map(is_same, new, old))


def _as_data(new: Numeric, old: jax.Array) -> Numeric:
    """`new` in the place of the problem's `old` array. An error's message lacks its subject."""
    if isinstance(new, int | float | complex):
        shape, dtype = (), np.dtype(type(new))
    elif is_array(new):
        shape, dtype = new.shape, new.dtype
    else:
        raise TypeError(f"must be an array or a number, as the problem's is, got {new!r}.")
    if shape != old.shape:
        raise TypeError(f"has shape {shape}, but the problem's has shape {old.shape}.")
    # NumPy's letters for the kinds of dtype. A random key has none.
    kind, expected = getattr(dtype, "kind", "key"), getattr(old.dtype, "kind", "key")
    if kind == expected:
        # The caller may write to a NumPy array while the step still reads it.
        return new.copy() if isinstance(new, np.ndarray) else new
    if expected not in _WIDER.get(kind, ""):
        raise TypeError(f"is {dtype}, but the problem's is {old.dtype}. Make that one so too.")
    return jax.numpy.asarray(new).astype(old.dtype)


def _require_the_same(new: object, old: object) -> None:
    if new is not old and as_key(new) != as_key(old):
        raise TypeError(
            f"is {new!r}, but the problem's is {old!r}, which is a part of the compiled program. "
            "Only arrays and floats can change from step to step, so write 0.0 and not 0 there."
        )
