"""Rounding, unstable steps and random draws get a warning, and sound solves get none."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from tests.support import ONCE, decay, gap

pytestmark = [ONCE, pytest.mark.quick_compile, pytest.mark.standard_promotion]
X, K = 2 * np.pi * np.arange(16) / 16, np.fft.fftfreq(16, 1 / 16)


@pytest.mark.parametrize(
    ("term", "y0", "factor"),
    [
        (js.Diagonal(-1.0), np.float32(1), np.exp(-1)),
        (js.Diagonal(-1j), np.complex64(1), np.exp(-1j)),
        (js.Fourier(-(K**2)), np.cos(X, dtype=np.float32), np.exp(-1)),
        (js.Fourier(-1j * K**2), np.cos(X).astype(np.complex64), np.exp(-1j)),
    ],
)
def test_many_short_flows_lose_little_in_single_precision(term, y0, factor):
    """With a rounded exponential, each of these errs by 1e-4 or more."""
    assert gap(js.solve([term], (0, 1), y0, steps=30_000).y, factor * y0) < 1.5e-5


def test_a_strong_decay_keeps_its_digits_in_single_precision():
    for term in js.Diagonal(-50.0), js.Fourier(-50 - K**2):
        y = js.solve([term], (0, 1), np.ones(16, np.float32), steps=1).y
        assert gap(y / np.exp(-50), 1) < 1e-5


def test_too_many_steps_for_single_precision():
    def run(y0):
        return jax.eval_shape(lambda: js.solve([js.Diagonal(-1.0)], (0, 1), y0, steps=10**7))

    with pytest.warns(UserWarning, match="Rounding in float32.*double precision"):
        run(np.float32(1))
    assert run(np.float64(1)).y.dtype == np.float64


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("terms", "y0", "options"),
    [
        ([lambda t, y, args: -1000 * y], 1.0, {"steps": 14}),
        ([lambda t, y, args: -1000 * y], 1e-100, {"dt": 0.07, "save_at": [0.5]}),
        ([lambda t, y, args: 1 - 1000 * y], 0.0, {"steps": 14}),
        ([lambda t, y, args: -1000 * jnp.exp(-10 * t) * y], 1.0, {"steps": 14}),
        ([lambda t, y, args: (-30 * y[0], None)], (1.0, 1e5), {"steps": 8}),
        ([js.Diagonal(-1.0), js.balanced(lambda t, y, args: -100 * y)], 1.0, {"steps": 10}),
        ([js.Diagonal(3000j), js.balanced(lambda t, y, args: -100j * y)], 1 + 0j, {"dt": 1e-3}),
    ],
    ids=["explicit", "small units", "from 0", "early", "small array", "balanced", "balanced waves"],
)
def test_unstable_steps(terms, y0, options):
    with pytest.warns(UserWarning, match="unstable"):
        js.solve(terms, (0, 1), y0, **options)


def test_true_growth_is_not_taken_for_instability():
    y = js.solve([lambda t, y, args: 30 * y], (0, 1), 1.0, steps=3000).y
    assert y == pytest.approx(np.exp(30), rel=1e-3)


def test_terms_that_commute_need_no_balance():
    damped = js.solve([js.Diagonal(-1.0), js.balanced(js.Diagonal(-100.0))], (0, 1), 1.0, steps=10)
    waves = js.solve([js.Diagonal(30j), js.balanced(js.Diagonal(-1j))], (0, 100), 1 + 0j, dt=0.1)
    assert damped.y == pytest.approx(np.exp(-101), rel=1e-12, abs=0)
    assert waves.y == pytest.approx(np.exp(2900j), rel=1e-10)


@pytest.mark.parametrize(
    "draw",
    [np.random.normal, lambda: np.random.default_rng().normal(size=3), random.random],
    ids=["number", "array", "python"],
)
def test_a_draw_inside_an_operator(draw):
    for _ in range(2):  # The second call may find the first one's program.
        with pytest.warns(UserWarning, match=r"np\.random.*js\.Noise"):
            js.solve([lambda t, y, args: draw() - y], (0, 1), np.ones(3), steps=2)


def test_fixed_numbers_from_a_seed_are_no_draw():
    def seeded(t, y, args):
        return np.random.default_rng(0).normal(size=3) + 0 * y

    assert gap(js.solve([seeded], (0, 1), np.zeros(3), steps=2).y, seeded(0, 0, None)) < 1e-14


@pytest.mark.sampled
@pytest.mark.parametrize("control", [{"steps": 4}, {"rtol": 1e-6}], ids=["steps", "rtol"])
@pytest.mark.parametrize("tune_for", ["cpu", "gpu"])
def test_callbacks_run_once_for_each_use(control, tune_for):
    seen = {"save_fn": [], "after_step": [], "action": []}

    def noting(name):
        def function(t, y, args):
            jax.debug.callback(lambda t: seen[name].append(float(t)), t)
            return y

        return function

    options = {"save_at": [0.25, 0.5], "save_fn": noting("save_fn"), "tune_for": tune_for}
    sol = js.solve([decay], (0, 1), 1.0, after_step=noting("after_step"), **options, **control)
    events = [js.Event([0.3], noting("action")), js.Event([0.6], lambda t, y, args: y)]
    js.solve([decay], (0, 1), 1.0, events=events, tune_for=tune_for, **control)
    jax.effects_barrier()
    assert seen["save_fn"] == [0.25, 0.5] and seen["action"] == [0.3]
    assert len(seen["after_step"]) == sol.steps


@pytest.mark.parametrize("entry", [np.array([1, 0]), np.array([True, False])], ids=["int", "bool"])
def test_an_index_in_the_state_is_named(entry):
    def field(t, y, args):
        return {"u": y["u"][y["i"]].sum() * y["u"], "i": None}

    with pytest.raises(TypeError, match=rf"y0\['i'\] has the dtype {entry.dtype}.*in args"):
        js.solve([field], (0, 1), {"u": jnp.ones(2), "i": entry}, steps=1)


@pytest.mark.parametrize("term", [js.Linear(np.eye(2)), js.Diagonal(np.ones(2)), js.Fourier(K[:2])])
def test_a_list_as_y0_gets_a_hint_from_any_kind(term):
    with pytest.raises(ValueError, match="A list y0"):
        js.solve([term], (0, 1), [1.0, 0.0], steps=1)


def test_counts_beyond_any_loop_are_refused():
    for make in js.Field, lambda f, substeps: js.Split([f], substeps=substeps):
        with pytest.raises(ValueError, match="substeps can be at most"):
            make(decay, substeps=10**15)
    with pytest.raises(ValueError, match="max_events can be at most"):
        js.solve([decay], (0, 1), 1.0, steps=1, events=[js.Event([0.5])], max_events=10**15)


@pytest.mark.parametrize(
    ("wrap", "levels"), [(lambda x: js.Split([x]), 31), (lambda x: js.Part(np.s_[:], x), 100)]
)
def test_deep_nesting_runs_or_is_refused(wrap, levels):
    def run(depth):
        term = js.Diagonal(-1.0)
        for _ in range(depth):
            term = wrap(term)
        return js.solve([term], (0, 1), np.ones(1), steps=1).y

    assert run(levels) == pytest.approx(np.exp(-1))
    with pytest.raises(ValueError, match="deep, which is too much"):
        run(1000)
