"""Random flows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from tests.support import ONCE, central_difference, decay, gap

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
KEY, BATH, LEAK = jax.random.key(0), js.problems.langevin(4), js.Diagonal(-1.0)


def wander(t, h, y, args, key):
    return y + jnp.sqrt(h) * jax.random.normal(key, y.shape, y.dtype)


WALK = js.Noise(wander)


@pytest.mark.sampled
def test_baoab_samples_the_position_exactly():
    saves = np.arange(20, 101, 4.0)
    ys = js.problems.langevin(20_000).solve(dt=0.5, key=KEY, save_at=saves).ys
    assert np.mean(ys["q"] ** 2) == pytest.approx(1, abs=0.01)
    assert np.mean(ys["p"] ** 2) == pytest.approx(0.9375, abs=0.01)


@pytest.mark.sampled
def test_a_key_gives_one_path():
    def end(key=KEY, **keywords):
        return BATH.solve(t_span=(0, 5), key=key, **keywords).y

    plain = end(steps=20, tune_for="cpu")
    for keywords in {"save_at": [0.1, 2.5]}, {"save_at": "steps"}, {"jumps": [1.0, 9.0]}:
        assert gap(end(steps=20, **keywords), plain) < 1e-14
    assert gap(jax.jit(lambda x: end(dt=0.25, jumps=x))(1.0), plain) < 1e-14
    assert gap(end(jax.random.PRNGKey(0), dt=0.25), plain) < 1e-14
    assert gap(end(jax.random.key(1), steps=20, tune_for="cpu"), plain) > 0.1


@ONCE
@pytest.mark.parametrize("default", ["threefry2x32", "rbg"])
def test_a_member_has_the_path_of_its_key_with_any_generator(default):
    keys, walk = jax.random.split(jax.random.key(0, impl="rbg"), 3), js.Problem([WALK], (0, 1), 0.0)
    with jax.default_prng_impl(default):
        ends = js.sweep(walk, steps=2, key=keys, schedule="sequential").y
        assert gap(ends, np.array([walk.solve(steps=2, key=key).y for key in keys])) < 1e-14
    assert len(set(ends.tolist())) == 3


class Forwarding(js.Operator):
    inner: js.Operator

    def result_like(self, context):
        return context.result_like(self.inner)

    def bind_to(self, context):
        return type(self)(context.bind(self.inner))

    def prepare(self, h, y, args):
        return self.inner.prepare(h, y, args)

    def flow(self, t, h, y, args, prepared):
        return self.inner.flow(t, h, y, args, prepared)


class Hiding(Forwarding):
    def flow(self, t, h, y, args, prepared):
        return self.inner.flow(t, h, y, args, self.inner.prepare(h, y, args))


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("terms", "keywords"),
    [
        ([WALK, WALK], {}),
        ([js.Pointwise(WALK), js.Part(slice(None), WALK)], {"jumps": [0.1, 0.2, 0.7]}),
        ([js.Split([WALK, Forwarding(WALK)], substeps=3), LEAK], {"args": 0.0}),
    ],
    ids=["two", "cells and cuts", "nested"],
)
def test_every_flow_draws_anew(terms, keywords):
    """Two unit walks have the variance 2 t. Any draw that is used twice adds to it."""
    terms = [js.Diagonal(0.0) if x is LEAK else x for x in terms]
    sol = js.solve(terms, (0, 1), np.zeros(40_000), steps=2, key=KEY, save_at=[0.8, 1], **keywords)
    assert sol.ys.var(axis=1) == pytest.approx([1.6, 2], rel=0.025)


def test_noisy_flows_are_not_merged():
    count = js.Noise(lambda t, h, y, args, key: y + 1)
    assert js.solve([count, js.Diagonal(0.0)], (0, 1), 0.0, steps=5, key=KEY).y == 10


def test_a_flow_is_called_once_with_each_key():
    seen = []

    def flow(t, h, y, args, key):
        jax.debug.callback(lambda x: seen.append(tuple(x.tolist())), jax.random.key_data(key))
        return y + h

    jax.jit(lambda key: js.solve([js.Noise(flow)], (0, 1), 0.0, steps=3, key=key))(KEY)
    jax.effects_barrier()
    assert len(seen) == len(set(seen)) == 3


def test_members_of_a_sweep_have_their_own_streams():
    problem = js.Problem([WALK], (0, 1), 0.0)
    by_states = js.sweep(problem, steps=[2, 3], y0=np.zeros(20_000), key=KEY, chunk=7000).y
    assert np.var(np.asarray(by_states), axis=1) == pytest.approx([1, 1], rel=0.04)
    keys = jax.random.split(KEY, 20_000)[:5]
    by_keys = js.sweep(problem, steps=3, key=keys, mesh=jax.make_mesh((4,), ("x",))).y
    assert gap(by_keys, by_states[1, :5]) < 1e-14
    assert by_keys[2] == pytest.approx(float(problem.solve(steps=3, key=keys[2]).y), abs=1e-14)


@pytest.mark.exhaustive
@pytest.mark.parametrize("more", [{}, {"stop_when": lambda t, y, args: t + y["q"][0] ** 2 - 2}])
def test_pathwise_gradients(more):
    def loss(x, saves):
        args = {"friction": x, "temperature": x**2}
        sol = BATH.solve(t_span=(0, 3), steps=12, args=args, key=KEY, save_at=saves, **more)
        return jnp.sum(sol.ys["p"] ** 2) + jnp.sum(sol.y["q"]) + sol.t

    both, saves = jax.jit(jax.value_and_grad(loss)), np.array([0.25, 0.6])
    expected = central_difference(lambda x: both(x, saves)[0], 0.7, 1e-4)
    assert both(0.7, saves)[1] == pytest.approx(expected, rel=1e-7)


@ONCE
def test_a_derivative_by_a_time_on_the_grid_is_right_or_not_finite():
    def save(time, power):
        def flow(t, h, y, args, key):
            return jnp.exp(-h) * y + 1e-30 * h**power * jax.random.normal(key)

        return js.solve([js.Noise(flow)], (0, 1), 1.0, steps=2, key=KEY, save_at=[time]).ys[0]

    slope = jax.jit(jax.grad(save))
    assert slope(0.5, 1.0) == pytest.approx(-np.exp(-0.5)) and not np.isfinite(slope(0.5, 0.5))


@ONCE
def test_single_precision_and_another_generator():
    y0, key = np.zeros(10_000, np.float32), jax.random.key(0, impl="rbg")
    y = js.solve([WALK, WALK], (0, 1), y0, steps=4, key=key).y
    assert y.dtype == np.float32 and y.var() == pytest.approx(2, rel=0.05)


@ONCE
def test_a_study_claims_no_order():
    with pytest.warns(UserWarning, match="show no order"):
        study = js.convergence(BATH, steps=[100, 200], key=KEY, timing=False)
    assert study.runs[0].expected_order == 0 and "(-)" in str(study)
    assert "well below" not in str(study)


def splits_its_state(t, y, args):
    return {"x": jax.random.normal(y["key"]), "key": 0 * y["key"]}


@pytest.mark.parametrize(
    ("changes", "error", "cause"),
    [
        ({"key": None}, ValueError, r"operator 2 \(wander\) is noise.*Pass key="),
        ({"key": 42}, TypeError, "jax.random.key"),
        ({"key": jax.random.split(KEY)}, ValueError, "js.sweep"),
        ({"steps": None, "rtol": 1e-3}, ValueError, "adaptive.*Give steps or dt"),
        ({"method": "clt2"}, ValueError, "complex steps.*'strang'"),
        ({"method": "triple-jump-4"}, ValueError, "backward steps.*'strang'"),
        ({"method": "extrapolated-4"}, ValueError, "variance.*'strang'"),
        ({"t_span": (1, 0)}, ValueError, "backward in time"),
        ({"operators": [js.Split([WALK, decay]), decay], "method": "clt2"}, ValueError, "complex"),
        ({"operators": [js.Split([WALK, decay], "clt2")]}, ValueError, "complex"),
        ({"operators": [LEAK, js.balanced(WALK)]}, ValueError, "no value to balance"),
        ({"operators": [Hiding(WALK)]}, TypeError, "inner `prepare`"),
        ({"operators": [js.Noise(decay)]}, TypeError, r"\(t, h, y, args, key\)"),
        ({"y0": {"x": 0.0, "key": KEY}}, TypeError, r"y0\['key'\] is a key.*js.Noise"),
        (
            {"y0": {"x": 0.0, "key": jax.random.PRNGKey(0)}, "operators": [splits_its_state]},
            TypeError,
            "js.Noise",
        ),
    ],
)
@ONCE
def test_what_is_refused(changes, error, cause):
    call = {"operators": [decay, WALK], "t_span": (0, 1), "y0": 0.0, "steps": 4, "key": KEY}
    with pytest.raises(error, match=cause):
        js.solve(**call | changes)


def test_a_traced_backward_span_fails_its_lane():
    sol = jax.vmap(lambda t: js.solve([WALK], (0, t), 0.0, steps=2, key=KEY))(np.array([1.0, -1]))
    assert sol.status.tolist() == [js.Status.OK, js.Status.INVALID_INPUT]
