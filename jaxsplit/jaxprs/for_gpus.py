"""Rewrites that keep ordinary code fast and accurate on a GPU."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.unstable.jaxprs import (
    Jaxpr,
    JaxprEqn,
    apply_primitive,
    equations,
    name_of,
    run_equation,
    type_of,
)
from .primitives import Is, has
from .rewrite import Rewrite

_SINGLE = np.float32, np.complex64


@dataclasses.dataclass(frozen=True)
class ScatterByParts(Rewrite):
    """Write to an array of complex128 through its real and imaginary parts.

    XLA's GPU kernels scatter at most 64 bits at once. Wider entries get a loop with several
    launches for each index. JAX itself avoids that only for sums, as in `.at[index].add`.
    """

    def concerns(self, eqn: JaxprEqn) -> bool:
        name = name_of(eqn)
        if has(name, Is.CUSTOM_RULE):  # The rule may scatter, even if the function does not.
            return _has_operand_of(eqn, (np.complex128,))
        sets = name == "scatter" and eqn.params["update_jaxpr"] is None
        return (sets or name == "scatter-mul") and type_of(eqn.outvars[0]).dtype == np.complex128

    def replace(self, eqn: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
        x, indices, values = map(jnp.asarray, operands)
        if eqn.primitive.name == "scatter-mul":
            return [x * _scattered_factors(eqn, jnp.ones_like(x.real), indices, values)]
        real, imaginary = (
            apply_primitive(eqn, part(x), indices, part(values))[0] for part in (jnp.real, jnp.imag)
        )
        return [jax.lax.complex(real, imaginary)]


def _scattered_factors(
    eqn: JaxprEqn, ones: jax.Array, indices: jax.Array, factors: jax.Array
) -> jax.Array:
    """For each entry: the product of the `factors` that `eqn` sends there."""
    names = "dimension_numbers", "indices_are_sorted", "unique_indices", "mode"
    where, zeros = {name: eqn.params[name] for name in names}, jnp.zeros_like(ones)
    if where["unique_indices"]:
        real = jax.lax.scatter(ones, indices, factors.real, **where)
        return jax.lax.complex(real, jax.lax.scatter(zeros, indices, factors.imag, **where))
    # Where factors meet, their moduli multiply and their angles add.
    modulus = jax.lax.scatter_mul(ones, indices, jnp.abs(factors), **where)
    angle = jax.lax.scatter_add(zeros, indices, jnp.angle(factors), **where)
    return jax.lax.complex(modulus * jnp.cos(angle), modulus * jnp.sin(angle))


@dataclasses.dataclass(frozen=True)
class FullPrecision(Rewrite):
    """Take products in full precision, unless they name another.

    By default an A100 and later GPUs round the factors of a float32 product to 11 bits (TF32).
    A product reads JAX's default as it is traced. But a derivative rule is traced later, and code
    such as the result of `jax.linearize` was traced earlier.
    """

    def concerns(self, eqn: JaxprEqn) -> bool:
        may_round = _names_no_precision(eqn) or has(name_of(eqn), Is.CUSTOM_RULE)
        return may_round and _has_operand_of(eqn, _SINGLE)

    def replace(self, eqn: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
        full = (jax.lax.Precision.HIGHEST,) * 2
        return run_equation(eqn.replace(params={**eqn.params, "precision": full}), *operands)

    def tracing(self) -> contextlib.AbstractContextManager[object]:
        return jax.default_matmul_precision("highest")


def may_round_products(jaxpr: Jaxpr) -> bool:
    """Whether `jaxpr` has a float32 product that names no precision, or may hide one."""

    def may_round(eqn: JaxprEqn) -> bool:
        name = name_of(eqn)
        return _names_no_precision(eqn) or has(name, Is.CUSTOM_RULE) or has(name, Is.OPAQUE)

    return any(may_round(eqn) and _has_operand_of(eqn, _SINGLE) for eqn in equations(jaxpr))


def _names_no_precision(eqn: JaxprEqn) -> bool:
    return "precision" in eqn.params and eqn.params["precision"] is None


def _has_operand_of(eqn: JaxprEqn, dtypes: tuple[type, ...]) -> bool:
    return any(getattr(x.aval, "dtype", None) in dtypes for x in eqn.invars)
