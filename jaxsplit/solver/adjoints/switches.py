"""Warn of a derivative through a term that jumps at some value of the state.

The time of that jump moves with the parameters. A comparison has no derivative, so that part is
missing however short the steps are.
"""

from collections.abc import Sequence

import jax

from ..._jax.types import PyTree
from ..._warnings import warn
from ...staging.continuity import Switching


def warning_of_switches(result: PyTree, comparing: Sequence[Switching]) -> PyTree:
    """`result`, which warns when it is differentiated if one of these functions may jump.

    This stays outside the compiled program, whose derivative JAX would build only once.
    """
    if not comparing:
        return result

    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        for label in dict.fromkeys(x.label for x in comparing if x.may_jump()):
            warn(
                f"{label} compares the state, and may jump there. This derivative leaves out how "
                "the time of such a jump moves. Keep what jumps in the state, and set it with a "
                "js.Event, or smooth the switch, as with tanh."
            )
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda result: result)
    identity.defjvp(rule)
    return identity(result)
