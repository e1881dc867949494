"""Operators that jump at known times."""

import itertools
import operator

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxsplit as js
from tests.support import ONCE, central_difference, decay, gap, matrices, order_of, truth

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
(A, B), Y0 = matrices(2), np.array([1.0, -0.5, 0.3])
EDGES = [0.3, 0.5]  # Off the grids below, and on them.
LEAK = js.Diagonal(-1.0)


def pulse(t, before=operator.lt, xp=jnp):
    return xp.where(before(t.real, 0.3), 1.0, xp.where(before(t.real, 0.5), -2.0, 0.5))


def in_pieces(field, edges=(0, *EDGES, 1), y=Y0):
    """`field(t, y, middle)` gets the middle of each piece, to switch by."""
    for a, b in itertools.pairwise(edges):
        y = truth(lambda t, y, middle=(a + b) / 2: field(t, y, middle), (a, b), y)
    return y


STEPPED = in_pieces(lambda t, y, middle: (A + pulse(middle, xp=np) * B) @ y)


def order(term, exact, method, steps=16, **keywords):
    problem, keywords = js.Problem([js.Linear(A), term], (0, 1), Y0), {"jumps": EDGES, **keywords}
    return order_of(
        lambda n: gap(problem.solve(method=method, steps=n, **keywords).y, exact), steps
    )


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("method", "before"),
    [("strang", operator.le), ("cstrang3", operator.lt), ("triple-jump-4", operator.le)],
)
def test_a_piecewise_constant_term_keeps_any_order(method, before):
    found = order(lambda t, y, args: pulse(t, before) * (B @ y), STEPPED, method, 48)
    assert found == pytest.approx(js.get_method(method, 2).real_order, abs=0.2)


class Trapezoid(js.Operator):
    def flow(self, t, h, y, args, prepared):
        return jax.scipy.linalg.expm(h * (pulse(t) + pulse(t + h)) / 2 * B) @ y


KINDS = {
    "matrix": js.Linear(lambda t, args: pulse(t) * B),
    "affine": js.Affine(lambda t, y, args: pulse(t, operator.le) * (B @ y)),
    "exact": js.Exact(lambda t, h, y, args: jax.scipy.linalg.expm(h * pulse(t) * B) @ y),
    "own kind": Trapezoid(),
    "nested": js.Split([lambda t, y, args: pulse(t) * (B @ y)], substeps=2),
    "conjugate": js.with_conjugate(lambda t, y, ybar, args: pulse(t) * (B @ y)),
    "diffrax": js.Field(lambda t, y, args: pulse(t) * (B @ y), diffrax.Tsit5(), 4),
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", KINDS)
@ONCE
def test_no_kind_sees_the_other_side_when_each_step_is_a_whole_piece(name):
    """The middle flows of this method are longer than the step, and run backward."""
    flows = js.get_method("triple-jump-4", 2)
    expected, weights = Y0, list(zip(flows.sequence, flows.coefficients, strict=True))
    for (a, b), (k, share) in itertools.product(itertools.pairwise((0, *EDGES, 1)), weights):
        matrix = pulse(np.array((a + b) / 2), xp=np) * B if k else A
        expected = scipy.linalg.expm(share * (b - a) * matrix) @ expected
    keywords = {"method": flows, "steps": 1, "jumps": EDGES, "subsolver": "rk8"}
    assert gap(js.solve([js.Linear(A), KINDS[name]], (0, 1), Y0, **keywords).y, expected) < 1e-6


def varying(t, y, args):
    return pulse(t) * jnp.cos(3 * t) * (B @ y)


@pytest.mark.parametrize("method", ["cstrang3", "extrapolated-4"])
@ONCE
def test_a_term_that_also_varies_keeps_the_order_of_clocks_inside_the_step(method):
    exact = in_pieces(lambda t, y, middle: (A + pulse(middle, xp=np) * np.cos(3 * t) * B) @ y)
    assert order(varying, exact, method, 48) == pytest.approx(4, abs=0.2)


def traced_only(terms, **keywords):
    jax.eval_shape(lambda: js.solve(terms, (0, 1), Y0, **{"steps": 4, **keywords}))


@pytest.mark.parametrize(
    ("term", "method"),
    [
        (varying, "triple-jump-4"),
        (js.Split([decay, varying], "triple-jump-4"), "extrapolated-4"),
        (js.Field(varying, diffrax.Kvaerno5()), "extrapolated-4"),
    ],
)
@ONCE
def test_and_warns_of_clocks_outside(term, method):
    with pytest.warns(UserWarning, match="varies in time between jumps.*lowers the order"):
        traced_only([LEAK, term], method=method, jumps=EDGES)


@pytest.mark.parametrize(
    "switch",
    [
        pulse,
        lambda t: jnp.floor(10 * t),
        lambda t: jnp.sign(jnp.sin(t)),
        lambda t: jnp.heaviside(t - 0.5, 1),
        lambda t: jnp.arange(3.0)[jnp.searchsorted(np.array(EDGES), t)],
        lambda t: jax.lax.cond(t > 0.5, lambda: 1.0, lambda: 2.0),
    ],
)
@pytest.mark.parametrize("method", ["strang", "cstrang3"])
@ONCE
def test_a_switch_without_jumps_gets_one_warning(switch, method):
    terms = [js.Diagonal(lambda t, args: switch(t)), lambda t, y, args: switch(t) * y]
    with pytest.warns(UserWarning, match=r"jumps=\[\.\.\.\]") as caught:
        traced_only(terms, method=method)
    assert len(caught) == 1
    traced_only(terms, method=method, jumps=[])


@ONCE
def test_other_uses_of_time_get_none(recwarn):
    def term(t, y, args):
        table = jnp.interp(t, np.arange(3.0), Y0) + jax.nn.softplus(t) + jax.scipy.special.erf(t)
        return jnp.where(y > jnp.sin(t), table, jnp.maximum(t, 0.5))

    traced_only([LEAK, term])
    assert not [str(x.message) for x in recwarn]


def driven(t, y, args):
    return pulse(t) * (B @ y)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "control", [{"steps": 64}, {"dt": 0.017}, {"rtol": 1e-8}], ids=lambda x: next(iter(x))
)
def test_saves_and_backward_spans_with_untidy_times(control):
    problem = js.Problem([js.Linear(A), driven], (0, 1), Y0)
    keywords = {"method": "blanes-moan-4-s6", **control}
    keywords["jumps"] = [7.0, 0.5, 0.3, 0.1 + 0.2, 0.0, 0.5, 1.0, -np.inf, 0.999]
    saves = [0.0, 0.299, 0.3, 0.301, 0.5, 0.9995, 1.0]

    def exact(t):
        edges = sorted({0, t, *(x for x in EDGES if x < t)})
        return in_pieces(lambda t, y, middle: (A + pulse(middle, xp=np) * B) @ y, edges)

    expected = np.array(list(map(exact, saves)))
    forward = problem.solve(save_at=saves, **keywords)
    assert gap(forward.ys, expected) < 1e-8 and forward.t == 1
    moved = problem.solve(save_at=np.linspace(0, 1, 7), **keywords)
    assert gap(moved.y, forward.y) == 0 and moved.steps == forward.steps
    backward = problem.solve(t_span=(1, 0), y0=STEPPED, save_at=saves[::-1], **keywords)
    assert gap(backward.ys[::-1], expected) < 1e-8


def test_only_whole_steps_are_saved_counted_and_followed_by_after_step():
    terms = [lambda t, y, args: jnp.array([pulse(t), 0])]
    keywords = {"save_at": "steps", "after_step": lambda t, y, args: y.at[1].add(1)}
    sol = js.solve(terms, (0, 1), np.zeros(2), steps=4, jumps=EDGES, **keywords)
    assert gap(sol.ys.T, np.array([[0, 0.25, -0.1, 0.025, 0.15], range(5)])) < 1e-15
    assert sol.steps == 4 and gap(sol.ts, np.arange(5) / 4) == 0


@pytest.mark.sampled
@pytest.mark.parametrize(("unit", "size", "width"), [(1, 1, 1), (1e-12, 1e-12, 1), (1, 1, 1e-6)])
def test_an_adaptive_solve_finds_a_pulse(unit, size, width):
    def stimulus(t, y, args):
        return jnp.where((args["on"] <= t) & (t < args["off"]), args["size"], 0)

    args = {"on": 50.0 * unit, "off": (50.0 + width) * unit, "size": size / unit}
    terms = [js.Diagonal(np.array(-0.01 / unit)), stimulus]
    jumps = [args["on"], args["off"]]
    y = js.solve(terms, (0, 100 * unit), 0.0, args=args, rtol=1e-8, jumps=jumps).y / size
    assert y == pytest.approx(100 * np.exp(-0.5) * np.expm1(0.01 * width), rel=1e-7)
    assert width != 1 or y == pytest.approx(0.609573, abs=1e-6)


def until(t, y, args):
    return jnp.where(t < args["T"], 1.0, 0.0)


SWITCHED = js.Problem([LEAK, until], (0, 1), 0.0, {"T": 0.5})


@pytest.mark.sampled
@pytest.mark.parametrize(
    "control",
    [{"steps": 20}, {"dt": 0.07, "max_steps": 16}, {"rtol": 1e-8, "max_steps": 200}],
    ids=lambda x: next(iter(x)),
)
def test_the_derivative_by_a_jumps_time(control):
    def end(time):
        jumps = [0.5, time, time]
        return SWITCHED.solve(args={"T": time}, jumps=jumps, method="cstrang3", **control).y

    times = np.array([0.5, 0.33, 0.99, 1.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end)))(times)
    assert slopes[0] == pytest.approx(0.60653, abs=1e-5)
    assert gap(slopes, np.exp(times - 1) * (times < 1)) < 1e-6
    assert gap(values, np.exp(np.minimum(times, 1) - 1) - np.exp(-1)) < 1e-7


@pytest.mark.exhaustive
@ONCE
def test_equal_pieces_have_their_own_derivatives():
    def end(edges):
        def control(t, y, args):
            return jnp.array([1.0, -1, 2, 0])[jnp.searchsorted(edges, t)] * (B @ y)

        keywords = {"method": "extrapolated-8", "rtol": 1e-6, "max_dt": 0.125, "jumps": edges}
        return js.solve([js.Linear(A), control], (0, 1), Y0, **keywords).y

    def exact(edges):
        y = Y0
        for h, value in zip(np.diff(np.r_[0, edges, 1]), [1, -1, 2, 0], strict=True):
            y = scipy.linalg.expm(h * (A + value * B)) @ y
        return y

    edges, change = np.array([0.25, 0.375, 0.5]), np.array([1.0, -2, 0.5])
    expected = central_difference(lambda x: exact(edges + x * change), 0.0)
    assert gap(jax.jit(lambda x: jax.jvp(end, (x,), (change,))[1])(edges), expected) < 1e-6


@pytest.mark.exhaustive
@pytest.mark.parametrize("jumps", [[0.5], lambda args: args["T"]], ids=["numbers", "function"])
@ONCE
def test_a_fit_moves_the_jump(jumps):
    observed = np.exp([0.7 - 1]) - np.exp(-1)
    found = js.fit(SWITCHED, [1.0], observed, jumps=jumps, steps=200, progress=False)
    assert found.converged and found.args["T"] == pytest.approx(0.7, abs=1e-5)


@pytest.mark.sampled
@pytest.mark.parametrize("schedule", ["sequential", "parallel"])
def test_each_member_of_a_sweep_has_its_own_jump(schedule):
    times, keywords = np.array([0.33, 0.5, 0.91]), {"method": "cstrang3", "schedule": schedule}
    y = js.sweep(SWITCHED, args={"T": times}, jumps=[0.5], steps=[20, 50], **keywords).y
    assert gap(y, np.exp(times - 1) - np.exp(-1)) < 1e-7


class Until(js.Operator):
    time: jax.Array

    def flow(self, t, h, y, args, prepared):
        return y + h * (t < self.time)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "term",
    [
        lambda _: lambda t, y, time: jnp.where(t - 0.1 < time - 0.1, 1.0, 0.0),
        lambda _: lambda t, y, time: 1.0 * jnp.signbit(t - time),
        lambda _: js.Exact(lambda t, h, y, x: y + jnp.minimum(t + h, x) - jnp.minimum(t, x)),
        lambda time: lambda t, y, args: jnp.where(t < time, 1.0, 0.0),
        Until,
    ],
    ids=["computed", "sign", "kink of a flow", "closure", "own kind"],
)
@ONCE
def test_a_derivative_that_moves_a_switch_has_to_move_the_jumps(term):
    def end(time, jump):
        return js.solve([LEAK, term(time)], (0, 1), 0.0, args=time, steps=200, jumps=[jump]).y

    assert jax.grad(lambda x: end(x, x))(0.5) == pytest.approx(np.exp(-0.5), abs=1e-5)
    with pytest.warns(UserWarning, match="jumps=lambda args"):
        jax.eval_shape(jax.grad(end), 0.5, 0.5)


@ONCE
def test_of_jumps_at_one_time_the_differentiated_one_counts_unless_they_are_two_switches():
    def both(t, y, args):
        return until(t, y, args) + jnp.where(t < args["A"], 1e-9, 0.0)

    def end(time, other, jumps):
        args = {"A": other, "T": time}
        return js.solve([LEAK, both], (0, 1), 0.0, args=args, steps=200, jumps=jumps).y

    slope = jax.jit(jax.grad(end))
    assert slope(0.5, 0.6, np.array([0.5])) == pytest.approx(np.exp(-0.5), abs=1e-5)
    assert np.isnan(slope(0.5, 0.5, np.array([0.5])))


@ONCE
def test_a_sweep_that_moves_a_switch_away_from_its_jumps_gets_a_warning():
    problem = js.Problem([lambda t, y, args: 1.0 * (t < args + 0.1)], (0, 1), 0.0, 0.5)
    times = np.array([0.2, 0.3])
    with pytest.warns(UserWarning, match="share one list of `jumps`"):
        js.sweep(problem, args=times, steps=2, jumps=[0.6])
    y = js.sweep(problem, args=times, steps=2, jumps=lambda args: args + 0.1).y
    assert gap(y, times + 0.1) < 1e-15


@ONCE
def test_jumps_in_single_precision_for_a_state_in_double():
    y = js.solve([lambda t, y, args: pulse(t)], (0, 1), 0.0, steps=4, jumps=np.float32(EDGES)).y
    assert y == pytest.approx(0.15, abs=1e-7)


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_control_pulse_of_1000_pieces(dtype):
    values = np.random.default_rng(0).normal(size=1000).astype(dtype)

    def control(t, y, args):
        return args[jnp.floor(t / 0.003).astype(int)]

    def solve(jumps, steps=1000):
        return js.solve([control], (0, 3), dtype(0), args=values, steps=steps, jumps=jumps).y

    edges = 0.003 * np.arange(1001)
    for steps in 1000, 7:
        assert solve(edges, steps) == pytest.approx(
            0.003 * values.sum(), abs=100 * float(np.finfo(dtype).eps)
        )
    few, many = (jax.jit(solve).lower(x).as_text().count("\n") for x in (edges[:3], edges))
    assert many <= few + 10


def test_new_times_do_not_compile(compilations):
    SWITCHED.solve(steps=8, jumps=[0.5, 0.6])
    compilations.clear()
    y = SWITCHED.solve(steps=99, jumps=[0.25, 0.25], args={"T": 0.25}).y
    assert not compilations and y == pytest.approx(np.exp(-0.75) - np.exp(-1), abs=1e-5)


@pytest.mark.parametrize("span", [(0, 100), (100, 0)])
@ONCE
def test_a_studys_reference_respects_them(span):
    terms = [js.Diagonal(-0.01), lambda t, y, args: 1e-9 * ((t >= 50) & (t <= 50.001))]
    problem = js.Problem(terms, span, 0.0)
    study = js.convergence(problem, steps=[3], jumps=[50.001, 50], save_at=[50.0005, span[1]])
    ends = np.array([[50.0005, 50.001], [50.0005, 50]])[int(span[0] > 0)]
    start = 50.001 if span[0] else 50
    exact = 1e-7 * np.exp(0.01 * (start - np.array([50.0005, span[1]])))
    assert study.reference == pytest.approx(
        exact * np.expm1(0.01 * (ends - start)), rel=1e-9, abs=0
    )


@pytest.mark.parametrize(
    ("jumps", "error", "cause"),
    [
        ([0.5, np.nan], ValueError, "jumps must not hold NaN"),
        ([0.5j], TypeError, "jumps must be real"),
        ("0.5", TypeError, "jumps must be real"),
        (lambda t, args: t, TypeError, r"jumps takes \(t, args\)"),
    ],
)
@ONCE
def test_bad_times(jumps, error, cause):
    with pytest.raises(error, match=cause):
        SWITCHED.solve(steps=4, jumps=jumps)


def test_a_traced_nan_fails_its_lane():
    sol = jax.vmap(lambda x: SWITCHED.solve(steps=4, jumps=x))(np.array([0.5, np.nan]))
    assert sol.status.tolist() == [js.Status.OK, js.Status.INVALID_INPUT]


@pytest.mark.parametrize(
    ("span", "jumps"),
    [((0, 1), [0.5, 0.5 + 1e-7]), ((1000, 0), [1, 1.0002]), ((0, 1), lambda _: [0.5, 0.5000002])],
)
@ONCE
def test_a_pulse_below_the_precision_gets_a_warning(span, jumps):
    with pytest.warns(UserWarning, match="too close to tell apart in float32"):
        js.solve([js.Diagonal(0.0)], span, np.float32(1), steps=1, jumps=jumps)
