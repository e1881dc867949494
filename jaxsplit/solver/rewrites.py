"""Choose the rewrites that fit a solve's code to its devices. Each costs another trace."""

import jax
import numpy as np

from .._jax.sharding import Spread
from .._jax.unstable.tracing import settings
from ..jaxprs.distribute import Distribute, WholeVectors, long_axes
from ..jaxprs.for_gpus import FullPrecision, ScatterByParts
from ..jaxprs.rewrite import Rewrite
from ..operators.context import Context


def rewrites_for(context: Context, spread: Spread | None, is_batched: bool) -> tuple[Rewrite, ...]:
    """The rewrites for a solve, once `context` has traced all of the user's code."""
    rewrites: list[Rewrite] = []
    # Either tuning may run on a GPU, and has to be right there.
    if context.tracer.may_round and settings()["jax_default_matmul_precision"] is None:
        rewrites.append(FullPrecision())
    if context.tune_for == "gpu" and jax.dtypes.canonicalize_dtype(complex) == np.complex128:
        rewrites.append(ScatterByParts())
    if spread and all(long_axes(x.shape) > 1 for x in spread.arrays if any(x.tiling)):
        rewrites.append(WholeVectors())
    if spread:  # It comes last, so that the others are traced on its mesh.
        rewrites.append(Distribute(spread, may_be_a_batch=spread.is_assumed and is_batched))
    return tuple(rewrites)
