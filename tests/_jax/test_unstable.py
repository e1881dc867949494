"""Each use of JAX's unstable interfaces by itself. A failure here means that JAX has changed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsplit._jax.unstable import jaxprs, tracing
from jaxsplit._jax.unstable.jaxprs import Code

pytestmark = [pytest.mark.colab, pytest.mark.standard_promotion]
X = np.array([0.25, 1.5])


def code_of(function, *inputs):
    return Code.of(jax.make_jaxpr(function)(*inputs))


def names(function, *inputs):
    return list(map(jaxprs.name_of, jaxprs.equations(code_of(function, *inputs).jaxpr)))


def answer_under(transform, question):
    answers = []
    transform(lambda x: answers.append(question(x)) or x)(1.5)
    return answers[0]


def test_is_traced():
    assert not tracing.is_traced([X, jnp.ones(2), "text"])
    assert answer_under(jax.jit, lambda x: tracing.is_traced({"x": x}))


def test_peek():
    assert answer_under(jax.grad, tracing.peek) == 1.5
    assert answer_under(jax.jit, tracing.peek) is None


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_under_transformation(transform):
    assert not tracing.under_transformation()
    assert answer_under(transform, lambda x: tracing.under_transformation())


def test_eagerly():
    def is_concrete(x):
        with tracing.eagerly():
            return not tracing.is_traced(jnp.ones(2) + 1)

    assert answer_under(jax.jit, is_concrete)


def test_settings():
    with jax.disable_jit():
        assert tracing.settings()["jax_disable_jit"]
    assert not tracing.settings()["jax_disable_jit"] and not tracing.settings()["jax_debug_nans"]


def test_is_symbolic_zero():
    seen, function = [], jax.custom_jvp(lambda a, b: a + b)

    def rule(primals, tangents):
        seen.extend(map(tracing.is_symbolic_zero, tangents))
        return sum(primals), tangents[0]

    function.defjvp(rule, symbolic_zeros=True)
    jax.grad(function)(1.0, 2.0)
    assert seen == [False, True]


def test_identity_primitive_and_its_rules():
    halving = tracing.identity_primitive("test_linear", transpose=lambda x, _: [x / 2])
    assert jax.jit(jax.vmap(halving))(X).tolist() == X.tolist() and jax.grad(halving)(1.0) == 0.5
    other = tracing.identity_primitive(
        "test_rules",
        batch=lambda xs, axes: (xs[0].sum(axes[0]), None),
        jvp=lambda xs, tangents: (xs[0], 3 * tangents[0]),
    )
    assert jax.vmap(other)(X).tolist() == [X.sum()] * 2 and jax.grad(other)(1.0) == 3


def test_batch_axis_first():
    assert tracing.batch_axis_first(jnp.ones((2, 3)), 1, 3).shape == (3, 2)
    assert tracing.batch_axis_first(jnp.ones(2), None, 3).shape == (3, 2)


def test_code_runs_with_its_constants():
    code = code_of(lambda x: x * jnp.asarray(X), X)
    assert jaxprs.is_jaxpr(code.jaxpr) and not jaxprs.is_jaxpr(code)
    assert jaxprs.run_jaxpr(*code, X)[0].tolist() == (X * X).tolist()
    assert jaxprs.type_of(code.jaxpr.outvars[0]).shape == (2,)


def test_equations_are_found_inside_branches():
    def branch(x):
        return jax.lax.cond(x > 0, jax.lax.sin, jax.lax.cos, x)

    assert {"cond", "sin", "cos"} <= set(names(branch, 1.0))
    assert len(jaxprs.inner_jaxprs(code_of(branch, 1.0).jaxpr.eqns[-1])) == 2


def test_is_ref():
    read = code_of(lambda x: jax.new_ref(x)[...], X).jaxpr.eqns
    assert not jaxprs.is_ref(read[0].invars[0]) and jaxprs.is_ref(read[-1].invars[0])


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: jnp.interp(x, X, X), "jax.interp"),
        (jax.jit(jnp.sin), "jit"),
        (jax.checkpoint(jnp.sin), "checkpoint"),
        (lambda x: jnp.array(x, copy=True), "copy"),
    ],
)
def test_name_of(function, name):
    assert name in names(function, X)


def test_a_users_function_is_not_mistaken_for_one_of_jax():
    @jax.jit
    def _interp(x, xp, fp):
        return x + xp + fp

    assert "jax.interp" not in names(_interp, X, X, X)


@pytest.mark.parametrize(
    ("function", "name"),
    [(jax.scipy.special.ndtr, "jax.ndtr"), (lambda x: jnp.frexp(x)[0], "jax.bit_scaling")],
)
def test_functions_that_work_on_bits_are_known_by_name(function, name):
    outer = [jaxprs.name_of(eqn) for eqn in code_of(function, X).jaxpr.eqns]
    seen = names(function, X)
    assert name in seen or "bitcast_convert_type" not in seen or "custom_jvp_call" in seen, outer


def root(a):
    return jax.lax.custom_root(lambda x: x - a, a, lambda f, x: a, lambda g, y: y / g(1.0))


@pytest.mark.parametrize("function", [jax.jit(lambda x: 1.0 * x), jax.nn.relu, root])
def test_called_code(function):
    (eqn,) = code_of(function, 1.5).jaxpr.eqns
    assert jaxprs.name_of(eqn) in ("jit", "custom_jvp_call", "jax.expandable")
    assert jaxprs.run_jaxpr(*jaxprs.called_code(eqn), *[1.5] * len(eqn.invars))[0] == 1.5


def test_carried_by_scan():
    def scan(a, b, rows):
        return jax.lax.scan(lambda carry, x: (carry * a + x, x), b, rows)

    (eqn,) = [x for x in code_of(scan, X[0], X[1], X).jaxpr.eqns if x.primitive.name == "scan"]
    assert jaxprs.carried_by_scan(eqn) == range(1, 2)


@pytest.mark.parametrize("operation", [jnp.multiply, jnp.divide, jnp.add, jnp.subtract])
def test_mixed_arithmetic_is_whole_or_recognised(operation):
    code = code_of(lambda z, r: operation(z, r), X * 1j, X)
    while jaxprs.name_of(code.jaxpr.eqns[-1]) == "jit":
        code = jaxprs.called_code(code.jaxpr.eqns[-1])
    eqns = code.jaxpr.eqns
    found = jaxprs.mixed_arithmetic(eqns[-1], {x: eqn for eqn in eqns for x in eqn.outvars})
    name = found[0] if found else jaxprs.name_of(eqns[-1])
    assert operation.__name__.removeprefix("true_").startswith(name)


def test_inputs_read_and_dead_code():
    code = code_of(lambda a, b, c: (jax.lax.sin(a), jax.lax.cos(b), jax.lax.exp(c))[:2], X, X, X)
    assert jaxprs.inputs_read(code.jaxpr, 1) == [True, False, False]
    live = jaxprs.without_dead_code(code)
    assert list(map(jaxprs.name_of, live.jaxpr.eqns)) == ["sin", "cos"]
    assert len(live.jaxpr.invars) == 3


def test_running_equations():
    first, second = code_of(lambda x: jax.lax.neg(jax.lax.exp(x)), X).jaxpr.eqns
    known = {first.invars[0]: X}
    np.testing.assert_allclose(
        jaxprs.run_equations([first, second], known, second.outvars)[0], -np.exp(X)
    )
    assert jaxprs.run_equation(second, X)[0].tolist() == (-X).tolist()
    assert jaxprs.apply_primitive(second, 1j * X[:1])[0].tolist() == [-0.25j]


def holds_under(question, *transforms):
    """The answer to `question()` inside the `transforms`, of which the first is the innermost."""
    answers = []

    def function(x):
        return answers.append(question()) or x.sum()

    for transform in transforms:
        function = transform(function)
    function(X)
    return answers[0]


def test_under_vmap():
    under = functools.partial(holds_under, tracing.under_vmap)
    assert under(jax.vmap) and under(jax.grad, jax.vmap, jax.jit)
    assert not under() and not under(jax.grad, jax.jit)


def test_under_jit():
    under = functools.partial(holds_under, tracing.under_jit)
    assert under(jax.jit) and under(jax.grad, jax.vmap, jax.jit) and under(jax.jit, jax.grad)
    assert not under() and not under(jax.grad, jax.vmap)


def test_concrete_array():
    x = jnp.asarray(X)
    assert tracing.concrete_array(x) is x and answer_under(jax.jit, tracing.concrete_array) is None


def test_a_loop_in_a_root_finder_is_seen():
    def solve(f, x):
        return jax.lax.while_loop(lambda x: f(x) < 0, jnp.exp, x)

    assert "while" in names(lambda y: jax.lax.custom_root(jnp.sin, y, solve, lambda g, b: b), 1.0)


def test_with_inner_code():
    def doubled(code, *xs):
        return [2 * x for x in jaxprs.run_jaxpr(*code, *xs)]

    eqn = code_of(lambda x: jax.lax.cond(True, jnp.sin, jnp.cos, x), X).jaxpr.eqns[-1]
    (found,) = jaxprs.run_equation(jaxprs.with_inner_code(eqn, doubled), np.int32(1), X)
    np.testing.assert_allclose(found, 2 * np.sin(X))


def test_without_a_mesh():
    def made(x):
        with tracing.eagerly(), tracing.without_a_mesh():
            devices.append(len(jnp.asarray(X).devices()))
        return x

    devices, mesh = [], jax.make_mesh((4,), ("x",))
    with jax.set_mesh(mesh):
        jax.jit(made)(X)
    jax.vmap(made, axis_name="lanes")(X)
    assert devices == [1, 1]


def test_without_shardings():
    tiled = jax.NamedSharding(jax.make_mesh((4,), ("x",)), jax.P("x"))
    x = jax.device_put(np.ones(4), tiled)
    eqn = code_of(lambda x: jnp.zeros(4, out_sharding=tiled), x).jaxpr.eqns[-1]
    assert isinstance(eqn.params["sharding"], jax.NamedSharding)
    assert jaxprs.without_shardings(eqn, jaxprs.run_jaxpr).params["sharding"] is None


def test_on_one_device():
    device = jax.devices()[1]
    assert jax.device_put(X, tracing.on_one_device(device)).devices() == {device}


def test_the_parts_of_a_while_loop():
    def doubled(limit, factor, x):
        return jax.lax.while_loop(lambda x: x < limit, lambda x: factor * x, x)

    (eqn,) = code_of(doubled, *np.array([9.0, 2, 3])).jaxpr.eqns
    loop, operands = jaxprs.While.of(eqn), np.array([9.0, 2, 3])
    assert jaxprs.run_jaxpr(*loop.test, *operands[loop.test_constants], *operands[loop.carry])[0]
    assert jaxprs.run_jaxpr(*loop.body, *operands[loop.body_constants], *operands[loop.carry]) == [
        6
    ]


def test_the_parts_of_a_tracer():
    def forward(function):
        return lambda x: jax.jvp(function, (x,), (2.0,))

    assert answer_under(forward, tracing.primal_of) == tracing.primal_of(1.5) == 1.5
    assert answer_under(forward, tracing.tangent_of) == 2 and tracing.tangent_of(X) is None
    lanes = answer_under(lambda f: lambda _: jax.vmap(f)(X), tracing.lanes_of)
    assert lanes.tolist() == X.tolist() and tracing.lanes_of(X) is None


def test_a_recording_has_no_needless_effect(capsys):
    def record(x):
        jax.debug.print("needless")
        return jaxprs.recording_of(jax.lax.sin(x))

    jaxpr, known = answer_under(jax.make_jaxpr, record)
    assert jaxprs.run_jaxpr(jaxpr, [], *known, 0.5)[0] == pytest.approx(np.sin(0.5))
    assert not capsys.readouterr().out and jaxprs.recording_of(X) is None


def test_inputs_used():
    jaxpr = code_of(lambda a, b, c: (a, jax.lax.sin(c)), X, X, X).jaxpr
    assert jaxprs.inputs_used(jaxpr) == [True, False, True]


@pytest.mark.parametrize("function", [jax.nn.softplus, jax.nn.relu])
def test_is_logaddexp(function):
    equations = jaxprs.equations(jax.make_jaxpr(function)(1.0).jaxpr)
    assert any(map(jaxprs.is_logaddexp, equations)) == (function is jax.nn.softplus)
