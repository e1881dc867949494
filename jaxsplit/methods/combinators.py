"""Methods made of other methods."""

import cmath
import math
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from .._jax.types import Numeric
from .._jax.unstable.tracing import is_traced, peek
from .._warnings import warn
from .checks import RowLike, require_unit_sums, warn_of_few_digits
from .flows import Flows
from .method import Method, derive, require_method


def two_term_weights(order: int) -> list[complex]:
    """The weights (s, conj s) of the composition that raises order p - 1 to p = `order`.

    s = 1/2 + i sin(pi/p) / (2 + 2 cos(pi/p)).
    """
    s = complex(0.5, math.sin(math.pi / order) / (2 + 2 * math.cos(math.pi / order)))
    return [s, s.conjugate()]


def triple_jump_weights(order: int, complex_weights: bool) -> list[complex]:
    """The weights (g, 1 - 2g, g) that raise a symmetric method by two orders, to `order`.

    g solves 2 g^q + (1 - 2g)^q = 0, with q = `order` - 1.
    """
    q = order - 1
    root = cmath.exp(1j * math.pi / q) if complex_weights else -1.0
    g = root / (2 ** (1 / q) + 2 * root)
    return [g, 1 - 2 * g, g]


def compose(method: Method, weights: RowLike, name: str | None = None) -> Method:
    """The composition of `method` over `weights[0]` of the step, then `weights[1]`, and so on.

    >>> js.compose(js.get_method("lie", 3), [0.5 + 0.5j, 0.5 - 0.5j]).order
    2
    """
    require_method(method, sums=False)
    weights = jnp.asarray(weights) if is_traced(weights) else np.asarray(weights, dtype=complex)
    if weights.ndim != 1:
        raise ValueError(f"weights must be a flat list of numbers, got shape {weights.shape}.")
    if (values := peek(weights)) is not None:
        require_unit_sums(values.sum()[None], np.abs(values).sum()[None], "The list of weights")
    if isinstance(weights, np.ndarray) and not weights.imag.any():
        weights = weights.real

    def repeat(sequence: tuple[int, ...], coefficients: Numeric) -> Flows:
        xp: ModuleType = jnp if is_traced((weights, coefficients)) else np
        dtype = np.result_type(weights.dtype, coefficients.dtype)
        products = xp.outer(weights.astype(dtype), coefficients.astype(dtype))
        return Flows(sequence * len(weights), products.reshape(-1))

    composed = derive(method, name or f"compose({method.name})", repeat)
    if not is_traced(composed.coefficients):
        warn_of_few_digits(composed)
    return composed


def raise_order(method: Method) -> Method:
    """The two-term composition of `method`, which gains one order with complex weights.

    The weights are those of Hansen and Ostermann (2009), which have the least phase. Phases add
    up, so there is a warning when the real parts stop being positive.

    >>> js.raise_order(js.get_method("strang", 2)).order
    3
    """
    require_method(method, sums=False)
    raised = compose(method, two_term_weights(method.order + 1), f"raise_order({method.name})")
    return _warn_if_backward(method, raised)


def triple_jump(method: Method, *, complex: bool = False) -> Method:
    """The composition (g, 1 - 2g, g), which gains two orders on a symmetric method.

    Real weights (Yoshida 1990) always step backward. Complex ones (Castella, Chartier, Descombes
    and Vilmart 2009) have positive real parts.

    >>> js.triple_jump(js.get_method("strang", 2), complex=True).order
    4
    """
    require_method(method, sums=False)
    if method.order % 2:
        raise ValueError(
            f"A triple jump needs a method of even order, but {method.name!r} has order "
            f"{method.order}. Use raise_order instead."
        )
    weights = triple_jump_weights(method.order + 2, complex)
    jumped = compose(method, weights, f"{'complex_' * complex}triple_jump({method.name})")
    return _warn_if_backward(method, jumped) if complex else jumped


def _warn_if_backward(base: Method, result: Method) -> Method:
    """Return `result`, with a warning if it lost the positive real parts that `base` has."""
    if not is_traced(result.coefficients) and base.min_real_part > 0 >= result.min_real_part:
        warn(
            f"{result.name} loses positive real parts: at order {result.order} the least is "
            f"{result.min_real_part:.3g}, a negative step that is unstable for diffusion. "
            "js.list_methods(positive=True) names methods that keep them."
        )
    return result
