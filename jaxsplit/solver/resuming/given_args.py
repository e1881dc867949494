"""The `args` of one call of a stepper, as data for the program that its problem's `args` shaped."""

import numbers

import jax
import numpy as np

from ..._jax.trees import is_array
from ..._jax.types import Numeric, PyTree
from ...staging.fingerprint import as_key
from ...staging.opaque import Opaque


def data_of(args: PyTree, own: Opaque) -> list[Numeric]:
    """The arrays of `args`, which has to be like the problem's `own` in all but their values."""
    leaves, structure = jax.tree.flatten(args)
    expected, others = own.rest.value
    if structure != expected:
        raise TypeError(
            f"args has the structure {structure}, but the problem's has {expected}. It replaces "
            "the problem's whole, as in args={**problem.args, 'force': 0.5}."
        )
    arrays = dict(zip(own.places, own.data, strict=True))
    for k, (new, old) in enumerate(zip(leaves, others, strict=True)):
        if fault := _unlike_array(new, arrays[k]) if k in arrays else _unlike_constant(new, old):
            path = jax.tree.leaves_with_path(args)[k][0]
            raise TypeError(f"args{jax.tree_util.keystr(path)} {fault}")
    return [_as_data(leaves[k], like) for k, like in arrays.items()]


def _unlike_array(new: Numeric, old: jax.Array) -> str:
    if not (is_array(new) or isinstance(new, numbers.Number)):
        return f"must be an array or a number, as the problem's is, got {new!r}."
    if np.shape(new) != old.shape:
        return f"has shape {np.shape(new)}, but the problem's has shape {old.shape}."
    if _kind(new) != _kind(old) and _kind(new) + _kind(old) not in (
        "if",
        "ic",
        "fc",
        "bf",
        "ui",
        "iu",
    ):
        return (
            f"is {jax.typeof(new).dtype}, but the problem's is {old.dtype}. Make that one so too."
        )
    return ""


def _unlike_constant(new: object, old: object) -> str:
    if new is old or as_key(new) == as_key(old):
        return ""
    return (
        f"is {new!r}, but the problem's is {old!r}, which is a part of the compiled program. Only "
        "arrays and floats can change from step to step, so write 0.0 and not 0 in the problem."
    )


def _as_data(new: Numeric, old: jax.Array) -> Numeric:
    if _kind(new) != _kind(old):
        return jax.numpy.asarray(new).astype(old.dtype)
    # The caller may write to a NumPy array while the step still reads it.
    return new.copy() if isinstance(new, np.ndarray) else new


def _kind(x: Numeric) -> str:
    """NumPy's letter for the kind of a dtype, or "k" for a random key."""
    return getattr(x.dtype if is_array(x) else np.dtype(type(x)), "kind", "k")
