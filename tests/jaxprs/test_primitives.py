"""The table of primitives, against what the primitives really do."""

import contextlib
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

from jaxsplit._jax.unstable.jaxprs import Code, run_equation
from jaxsplit.jaxprs import primitives
from jaxsplit.jaxprs.evaluate import evaluate
from jaxsplit.jaxprs.primitives import Is, has, names_in
from jaxsplit.jaxprs.stacks import restacked, unstacked
from jaxsplit.jaxprs.structure import structure
from jaxsplit.numerics.runge_kutta.explicit import runge_kutta
from jaxsplit.numerics.runge_kutta.tableau import named_tableau
from tests.support import gap

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
Y = np.linspace(0.1, 0.9, 40).reshape(2, 20)
OF_NUMPY = """sinh cosh tan tanh arctan arcsin arccos arcsinh arctanh exp2 log2 log10 cbrt floor
    reciprocal nan_to_num"""
POINTWISE = {name: getattr(jnp, name) for name in OF_NUMPY.split()}
POINTWISE |= {name: getattr(special, name) for name in ("erf", "erfc", "erfinv", "gammaln", "i0e")}
POINTWISE |= {"clip": lambda y: jnp.clip(y, 0.3, 0.6), "arctan2": lambda y: jnp.arctan2(y, 2.0)}


@pytest.mark.parametrize("name", POINTWISE)
def test_functions_of_each_entry_are_pointwise(name):
    function = POINTWISE[name]
    assert structure(lambda t, y: function(y), 0.0, Y).pointwise

    def reaction(t, y):
        u, v = function(y)
        return jnp.stack([v, u * v])

    apart = unstacked(reaction, jnp.zeros(()), jnp.asarray(Y))
    assert gap(restacked(apart.f(0.0, apart.y)), reaction(0.0, Y)) < 1e-15


@pytest.mark.parametrize("function", [jnp.cumsum, jnp.sort, jnp.flip, jnp.fft.fft, jax.nn.softmax])
def test_functions_of_several_entries_are_not(function):
    assert not structure(lambda t, y: function(y), 0.0, Y[0]).pointwise


def test_each_primitive_has_one_row():
    assert sum(len(names.split()) for names in primitives._ROWS) == len(primitives.TABLE)


def test_an_unknown_primitive_may_hide_a_loop_and_has_no_other_property():
    assert [wanted for wanted in Is if has("new_in_jax", wanted)] == [Is.UNMASKABLE, Is.OPAQUE]
    assert has("new_callback", Is.UNMASKABLE | Is.CALLBACK)


def test_what_is_called_analytic_meets_the_cauchy_riemann_equations():
    z, defects = np.complex128(0.3 + 0.2j), {}
    names = [x for x in primitives.TABLE if has(x, Is.ANALYTIC | Is.POINTWISE)]
    for name, others in itertools.product(names, [(), (z + 1,), (2,)]):
        # One that refuses complex numbers, or these operands, cannot give a wrong number for them.
        with contextlib.suppress(AttributeError, TypeError, ValueError):
            at, along, across = (getattr(jax.lax, name)(z + x, *others) for x in (0, 1e-7, 1e-7j))
            defects.setdefault(name, abs(across - at - 1j * (along - at)))
    assert len(defects) >= 25 and not [name for name, x in defects.items() if not x < 1e-11]


def test_the_evaluator_hands_each_equation_to_its_rule():
    def sin_for_cos(eqn, read):
        xs = map(read, eqn.invars)
        return [jnp.sin(*xs)] if eqn.primitive.name == "cos" else run_equation(eqn, *xs)

    code = Code.of(jax.make_jaxpr(lambda y: 2 * jax.lax.cos(y) + Y)(Y))
    assert gap(evaluate(code, [Y], sin_for_cos), [2 * np.sin(Y) + Y]) < 1e-15


@pytest.mark.parametrize(
    ("function", "tune_for", "stored"),
    [(jnp.sinh, "cpu", True), (jnp.sinh, "gpu", False), (jnp.tanh, "cpu", False)],
)
def test_pointwise_stages_are_written_out_and_costly_ones_stored_on_a_cpu(
    function, tune_for, stored
):
    def step(y):
        t, h = jnp.zeros(()), jnp.asarray(0.1)
        return runge_kutta(lambda t, y: function(y), named_tableau("rk4"), t, h, y, tune_for)

    names = names_in(jax.make_jaxpr(step)(Y).jaxpr)
    assert names.count(function.__name__) == 4 and ("optimization_barrier" in names) == stored


@pytest.mark.parametrize("axis", [0, -1])
def test_a_batch_of_long_steps_on_stacked_fields_does_not_end_in_a_stack_on_a_cpu(axis):
    """Such a kernel would take tens of times as long."""

    def predation(t, y):
        u, v = jnp.unstack(y, axis=axis)
        return jnp.stack([u - u * v, u * v - v], axis)

    def step(y):
        t, h = jnp.zeros(()), jnp.asarray(0.1)
        return runge_kutta(predation, named_tableau("rk8"), t, h, y, "cpu")

    def invariant(y):
        return (y - np.log(y)).sum(axis if axis else 1)

    starts = Y.reshape(10, 2, 2)
    program = jax.jit(jax.vmap(step)).lower(starts).compile()
    ends = program(starts)
    kernels = [text for text in program.as_text().split("\n\n") if " multiply(" in text]
    assert kernels and not any(re.search(r"f64\S* concatenate\(", text) for text in kernels)
    assert gap(invariant(ends), invariant(starts)) < 1e-12 < 1e-2 < gap(ends, starts)
