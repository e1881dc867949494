"""Warn of a part that a derivative leaves out, however short the steps are."""

from collections.abc import Sequence

import jax

from ..._jax.types import PyTree
from ..._warnings import warn
from ...operators.context import Omission


def warning_of_omissions(result: PyTree, omissions: Sequence[Omission]) -> PyTree:
    """`result`, which gives the warnings of these `omissions` when it is differentiated.

    This stays outside the compiled program, whose derivative JAX would build only once.
    """
    if not omissions:
        return result

    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        for warning in filter(None, dict.fromkeys(omission() for omission in omissions)):
            warn(warning)
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda result: result)
    identity.defjvp(rule)
    return identity(result)
