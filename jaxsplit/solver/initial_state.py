"""The initial state, as arrays of one precision."""

import contextlib
import numbers
import re
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from .._jax.devices import is_on_the_host
from .._jax.streams import is_key
from .._jax.trees import complex_dtype, is_array, is_inexact
from .._jax.types import Numeric, PyTree
from .._jax.unstable.tracing import is_traced
from .._warnings import warn
from ..operators.context import KEY_HINT


def as_state(y0: PyTree) -> PyTree:
    """`y0` with floating arrays as leaves. Python numbers take the precision of the arrays."""
    named, structure = jax.tree.flatten_with_path(y0)
    if not named:
        raise ValueError(f"y0 must hold at least one array, got {y0!r}.")
    typed = [x.dtype for _, x in named if is_inexact(x) and not getattr(x, "weak_type", False)]
    for dtype in typed:
        if dtype.itemsize < 4:
            raise TypeError(f"y0 has dtype {dtype}. Use single or double precision.")
    usual = max((np.finfo(d).dtype for d in typed), default=np.dtype(float))
    return jax.tree.unflatten(structure, [_as_leaf(path, x, usual) for path, x in named])


def _as_leaf(path: KeyPath, x: Numeric, usual: np.dtype) -> Numeric:
    name = f"y0{jax.tree_util.keystr(path)}"
    if is_key(x):
        raise TypeError(f"{name} is a key. {KEY_HINT}")
    if not (is_array(x) and x.dtype.kind in "biufc" or isinstance(x, numbers.Complex)):
        raise TypeError(f"{name} must be an array or a number, got {x!r}.")
    if not is_inexact(x) or getattr(x, "weak_type", False):
        dtype = complex_dtype(usual) if jnp.iscomplexobj(x) else usual
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        x = np.asarray(x, dtype) if is_on_the_host(x) else x.astype(dtype)
    elif not isinstance(x, jax.Array):
        x = np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype))
    # The solve checks too, so an array on a device is not worth a transfer.
    if is_on_the_host(x) and not np.isfinite(np.asarray(x)).all():
        raise _not_finite(path)
    return x


@contextlib.contextmanager
def hints_about(y0: PyTree) -> Iterator[None]:
    """A block in which the user's code meets the state. Its errors say how `y0` may be to blame."""
    try:
        yield
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        if isinstance(y0, list):
            error.add_note("A list y0 is a pytree of separate leaves. For a vector, pass an array.")
        for path, x in jax.tree.leaves_with_path(y0):
            dtype = x.dtype if is_array(x) else np.result_type(x)
            if dtype.kind in "biu" and re.search("float|complex", str(error)):
                error.add_note(
                    f"y0{jax.tree_util.keystr(path)} has the dtype {dtype}, but the "
                    "state turns that into floats. Pass an index or a mask in args."
                )
        raise


def require_finite(y0: PyTree) -> None:
    """Raise unless `y0` is finite. It is tested where it lies, which means a wait."""
    for path, x in jax.tree.leaves_with_path(y0):
        if not is_traced(x) and not jnp.isfinite(x).all():
            raise _not_finite(path)


def require_nonnegative(y0: PyTree) -> None:
    """Raise if `y0` has a negative entry. It is tested where it lies, which means a wait."""
    for path, x in jax.tree.leaves_with_path(as_state(y0)):
        if not is_traced(x) and (x < 0).any():
            raise ValueError(
                f"nonnegative=True needs a y0 with no negative entry, but "
                f"y0{jax.tree_util.keystr(path)} holds {x.min():g}."
            )


def _not_finite(path: KeyPath) -> ValueError:
    name = f"y0{jax.tree_util.keystr(path)}"
    return ValueError(f"{name} must be finite, but it holds NaN or infinity.")


def warn_if_truncated(inputs: PyTree) -> None:
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    if any(is_array(x) and x.dtype in ("float64", "complex128") for x in jax.tree.leaves(inputs)):
        warn(
            "The input is in double precision, but JAX will truncate it to single. Run "
            "jax.config.update('jax_enable_x64', True) first, or pass float32 arrays."
        )
