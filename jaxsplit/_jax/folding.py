"""Keep XLA from computing with huge constants while it compiles.

An array that a function under `jit` closes over is a constant of the program. Older versions of XLA
"fold" whatever depends on constants alone, with an interpreter that takes seconds to reduce a
million entries. A solve reduces its state and its symbols several times, to check and measure them.
"""

import jax

from .trees import is_array, is_huge
from .types import PyTree
from .unstable.tracing import FOLDS_HUGE_CONSTANTS, is_traced, under_jit


def kept_from_folding(tree: PyTree) -> PyTree:
    """`tree`, with a barrier before each huge array that would be a constant of the caller's `jit`.

    Smaller arrays still fold, which is quick and spares each run some work.
    """
    if not (FOLDS_HUGE_CONSTANTS and under_jit()):
        return tree

    def leaf(x: PyTree) -> PyTree:
        is_constant = is_array(x) and not is_traced(x)
        return jax.lax.optimization_barrier(x) if is_constant and is_huge(x) else x

    return jax.tree.map(leaf, tree)
