"""Rewrites for a GPU change no result, and reach all code that a solve or its derivative runs."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit._jax.unstable.jaxprs import equations, type_of
from jaxsplit.jaxprs.footprint import working_bytes
from jaxsplit.jaxprs.for_gpus import ScatterByParts
from jaxsplit.jaxprs.rewrite import rewritten
from tests.support import gap

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
Z = np.random.default_rng(0).normal(size=(6, 2)) @ np.array([1, 1j])
TWICE = np.array([4, 1, 4, 9])  # One index repeats, and one is out of range.
WRITES = {
    "set": lambda z: z.at[np.array([4, 1, 9])].set(z[:3] ** 2),
    "stride": lambda z: z.at[::2].set(z[1::2] ** 2),
    "multiply": lambda z: z.at[::2].multiply(z[1::2]),
    "multiply twice": lambda z: z.at[TWICE].multiply(np.array([2j, 0, -1.5, 3])),
}


def with_forward_rule(f):
    doubled = jax.custom_jvp(f)
    doubled.defjvp(lambda xs, ts: jax.jvp(f, xs, (2 * ts[0],)))
    return doubled


def with_reverse_rule(f):
    doubled = jax.custom_vjp(f)
    doubled.defvjp(lambda x: (f(x), x), lambda x, cotangent: jax.vjp(f, x)[1](2 * cotangent))
    return doubled


HOLDERS = {
    "nothing": lambda f: f,
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "scan": lambda f: lambda z: jax.lax.scan(lambda z, _: (f(z), None), z, length=2)[0],
    "cond": lambda f: lambda z: jax.lax.cond(z[0].real > -9, f, jnp.sin, z),
    "custom_jvp": with_forward_rule,
    "custom_vjp": with_reverse_rule,
}


def wide_scatters(function, *inputs):
    found = equations(jax.make_jaxpr(function)(*inputs).jaxpr)
    scatters = [x for x in found if x.primitive.name in ("scatter", "scatter-mul")]
    return [x for x in scatters if type_of(x.outvars[0]).dtype == np.complex128]


@pytest.mark.parametrize(
    ("write", "holder"),
    [*((x, "nothing") for x in WRITES), *(("set", x) for x in HOLDERS if x != "nothing")],
)
def test_a_scatter_by_parts_has_the_same_value_and_gradient(write, holder):
    def both(f):
        return jax.value_and_grad(lambda z: jnp.sum(abs(f(z)) ** 2 + f(z).imag))

    plain, z = HOLDERS[holder](WRITES[write]), jnp.asarray(Z)
    by_parts = rewritten(plain, ScatterByParts())
    assert gap((by_parts(z), both(by_parts)(z)), (plain(z), both(plain)(z))) < 1e-13
    assert wide_scatters(plain, z) and not wide_scatters(both(by_parts), z)


def test_a_scatter_that_is_only_in_a_derivative_rule_goes_by_parts():
    square = jax.custom_vjp(lambda z: z * z)
    square.defvjp(lambda z: (z * z, z), lambda z, g: (WRITES["set"](z * g),))
    plain, by_parts = (
        jax.grad(lambda z, f=f: f(z).real.sum())
        for f in (square, rewritten(square, ScatterByParts()))
    )
    assert gap(by_parts(Z), plain(Z)) < 1e-14
    assert wide_scatters(plain, Z) and not wide_scatters(by_parts, Z)


def test_a_product_that_was_traced_earlier_is_taken_in_full():
    y0 = np.ones(4, np.float32)
    _, linear = jax.linearize(lambda y: jnp.tanh(np.outer(y0, y0) @ y), y0)
    solve = jax.jit(lambda y0: js.solve([lambda t, y, args: linear(y)], (0, 1), y0, steps=2).y)
    products = [x for x in solve.lower(y0).as_text().splitlines() if "dot_general" in x]
    assert products and all("HIGHEST" in x for x in products)


@pytest.mark.exhaustive
@pytest.mark.parametrize("control", [{"steps": 3}, {"rtol": 1e-3, "max_steps": 16}])
def test_a_solve_for_a_gpu_scatters_by_parts_everywhere(control):
    def zeroed(t, y, args):
        return y.at[np.array([0, 5])].set(0)

    def loss(y0, tune_for):
        rate = js.Diagonal(lambda args: -jnp.ones(6, complex).at[::3].set(args))
        terms = [rate, js.Part(np.s_[::2], lambda t, y, args: -y * y), zeroed]
        hooks = {"after_step": zeroed, "save_fn": zeroed, "save_at": [0.05]}
        sol = js.solve(terms, (0, 0.1), y0, args=2.0, tune_for=tune_for, **hooks, **control)
        return jnp.sum(abs(sol.y) ** 2) + sol.ys.imag.sum()

    both = jax.value_and_grad(loss)
    assert not wide_scatters(lambda y0: both(y0, "gpu"), Z)
    assert wide_scatters(lambda y0: both(y0, "cpu"), Z)
    assert gap(both(Z, "gpu"), both(Z, "cpu")) < 1e-10


MATRIX = np.random.default_rng(1).normal(size=(5, 5)).astype(np.float32) / 5
Y0 = np.ones(5, np.float32)


def product(y):
    return MATRIX @ y


def hidden_in_a_rule(t, y, args):
    function = jax.custom_vjp(jnp.sin)
    function.defvjp(lambda y: (jnp.sin(y), None), lambda _, cotangent: (product(cotangent),))
    return function(y)


def hidden_in_lineax(t, h, y, args):
    operator = lineax.FunctionLinearOperator(lambda x: x - h * product(x), y)
    return lineax.linear_solve(operator, y, lineax.BiCGStab(1e-6, 1e-6), throw=False).value


def precisions(term, gradient=False, **keywords):
    """Those that the products with `MATRIX` name in the program that XLA gets."""

    def loss(y0):
        return js.solve([term], (0, 1), y0, steps=2, **keywords).y.sum()

    text = jax.jit(jax.grad(loss) if gradient else loss).lower(Y0).as_text()
    products = [x for x in text.splitlines() if "dot_general" in x and "5x5x" in x]
    return {"HIGHEST" in x for x in products}


PRODUCTS = {
    "field": (lambda t, y, args: product(y), {}),
    "lifted": (lambda t, y, args: product(abs(y)), {"method": "cstrang3"}),
    "affine": (js.Affine(lambda t, y, args: product(y)), {"gradient": True}),
    "jitted": (jax.jit(lambda t, y, args: product(y)), {"gradient": True}),
    "forward rule": (lambda t, y, args: with_forward_rule(product)(y), {"gradient": True}),
    "reverse rule": (hidden_in_a_rule, {"gradient": True}),
    "lineax": (js.Exact(hidden_in_lineax), {}),
    "callback": (js.Diagonal(-1.0), {"after_step": lambda t, y, args: product(y)}),
    "coefficient": (js.Diagonal(lambda args: product(jnp.asarray(Y0))), {}),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_float32_products_are_taken_in_full(name):
    term, keywords = PRODUCTS[name]
    assert precisions(term, **keywords) == {True}


def test_unless_the_user_asks_for_less():
    assert precisions(lambda t, y, args: jnp.dot(MATRIX, y, precision="default")) == {False}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions(PRODUCTS["field"][0]) == {False}
    assert jax.config.jax_default_matmul_precision is None


def test_the_estimate_of_memory_counts_what_is_alive_at_once():
    def in_turn(x):
        return sum(jnp.outer(x, x + k).sum() for k in range(4))

    def together(x):
        return sum([jnp.outer(x, x + k) for k in range(4)]).sum()

    def squares(function):
        return round(working_bytes(jax.make_jaxpr(function)(np.ones(1000)).jaxpr) / 8e6)

    assert squares(in_turn) == 1 and squares(together) == squares(jax.jit(together)) == 5
    assert squares(lambda x: jnp.outer(x, x)) == 0
