"""Estimate the memory that a jaxpr needs, without compiling it."""

from collections.abc import Iterable

from .._jax.unstable.jaxprs import Jaxpr, Literal, Operand, inner_jaxprs, type_of


def working_bytes(jaxpr: Jaxpr) -> int:
    """The most that the intermediates of `jaxpr` hold at once, besides its inputs and results.

    XLA needs less where it fuses operations, and more where it reorders them.
    """
    return max(0, _peak(jaxpr) - _bytes(jaxpr.outvars))


def _peak(jaxpr: Jaxpr) -> int:
    """The most bytes that are alive at once, if equations run in order. Inputs do not count."""
    made = {x for eqn in jaxpr.eqns for x in eqn.outvars}

    def among_made(operands: Iterable[Operand]) -> set[Operand]:
        return {x for x in operands if not isinstance(x, Literal) and x in made}

    alive = among_made(jaxpr.outvars)
    held = peak = _bytes(alive)
    for eqn in reversed(jaxpr.eqns):  # Going backward, a value is born at its last use.
        results, last_used = alive.intersection(eqn.outvars), among_made(eqn.invars) - alive
        held += _bytes(last_used) - _bytes(results)
        alive -= results
        alive |= last_used
        peak = max(peak, held + max([_bytes(results), *map(_peak, inner_jaxprs(eqn))]))
    return peak


def _bytes(operands: Iterable[Operand]) -> int:
    arrays = (type_of(x) for x in operands if hasattr(x.aval, "dtype"))
    return sum(x.size * x.dtype.itemsize for x in arrays)
