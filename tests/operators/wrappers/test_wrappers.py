import collections

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.staging import cache
from tests.support import FORCED, decay, forced_solution, forcing, gap, square

pytestmark = pytest.mark.quick_compile


@pytest.mark.parametrize("where", ["u", lambda y: y["u"]])
def test_a_part_can_turn_complex_alone(where):
    y0 = {"u": np.ones(2), "v": 3.0}
    y = js.solve([js.Part(where, js.Linear(1j * np.eye(2)))], (0, 1), y0, steps=1).y
    assert gap(y, {"u": np.exp(1j), "v": 3.0}) < 1e-15 and y["v"].dtype == float


@pytest.mark.parametrize(("where", "y0"), [("w", {"u": 1.0}), (2, np.ones(2))])
def test_a_missing_part_is_named(where, y0):
    with pytest.raises(ValueError, match="asks for the part"):
        js.solve([js.Part(where, decay)], (0, 1), y0, steps=1)


def test_pointwise_hands_out_cell_args():
    rates = np.arange(6.0).reshape(2, 3)
    flow = js.Exact(lambda t, h, y, args: y * jnp.exp(-h * args["rate"] * args["all"]))
    operator = js.Pointwise(flow, ndim=2, cell_args=["rate"])
    y = js.solve(
        [operator], (0, 1), np.ones((4, 2, 3)), steps=1, args={"rate": rates, "all": 2.0}
    ).y
    assert gap(y, np.exp(-2 * rates)) < 1e-15


def test_an_implicit_reaction_is_stable_and_its_memory_is_linear():
    stiff = js.Field(lambda t, y, args: 1e6 * (1 + y[::-1] / 2 - y), diffrax.Kvaerno3())

    def compiled(cells):
        run = jax.jit(lambda y: js.solve([js.Pointwise(stiff)], (0, 1), y, steps=4).y)
        return run.lower(jnp.ones((2, cells))).compile()

    small, large = compiled(200), compiled(2000)
    assert gap(small(jnp.ones((2, 200))), 2) < 1e-9
    sizes = [program.memory_analysis().temp_size_in_bytes for program in (small, large)]
    assert sizes[1] < 12 * sizes[0]


@pytest.mark.parametrize(
    "options",
    [{"subsolver": diffrax.ImplicitEuler()}, {"subsolver": diffrax.Tsit5(), "rtol": 1e-6}],
)
def test_a_diffrax_failure_reaches_the_status(options):
    sol = js.solve([js.Field(square, **options)], (0, 2), 1.0, method="lie", steps=1, throw=False)
    assert sol.status == js.Status.SUBSOLVER_FAILED and np.isnan(sol.y) and sol.t == 0


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_an_implicit_step_is_solved_to_rounding_at_any_scale(size):
    operator = js.Field(lambda t, y, args: -0.75 * y * y / args, diffrax.ImplicitEuler())
    y = js.solve([operator], (0, 1), size, method="lie", steps=1, args=size).y
    assert y / size == pytest.approx(2 / 3, rel=1e-14)


def test_a_diffrax_solver_as_the_default_gets_complex_times():
    y = FORCED.solve(method="cstrang3", steps=32, subsolver=diffrax.Tsit5()).y
    assert gap(y, forced_solution(1)) < 1e-8


def test_multirate_steps_make_a_fast_term_stable():
    def fast(t, y, args):
        return -400 * y

    def run(first):
        return js.solve([first, forcing], (0, 1), 1.0, steps=10, throw=False).y

    assert abs(run(fast)) > 1e6 and abs(run(js.Split([fast], substeps=20))) < 1e-3


def test_a_complex_split_inside_a_real_method_stays_real():
    y = js.solve([js.Split([decay, forcing], "cstrang3", 4)], (0, 1), 0.0, steps=8).y
    assert y.dtype == float and gap(y, forced_solution(1)) < 1e-8


def test_a_split_of_low_order_warns():
    with pytest.warns(UserWarning, match="splits by 'lie' of order 1"):
        js.solve([js.Split([decay, forcing], "lie"), decay], (0, 1), 0.0, steps=1)


@pytest.mark.standard_promotion
def test_each_cell_gets_its_own_symbol():
    rates, k = np.array([1.0, 2.0, 3.0]), np.fft.fftfreq(4, 1 / 4)
    operator = js.Pointwise(js.Fourier(lambda args: -args["rate"] * k**2), cell_args=["rate"])
    y0 = np.outer([1, 0, -1, 0], np.ones(3))
    y = js.solve([operator], (0, 1), y0, steps=1, args={"rate": rates}).y
    assert gap(y, y0 * np.exp(-rates)) < 1e-15


@pytest.mark.standard_promotion
def test_a_grid_made_flat_on_one_device_gives_what_it_does_on_several(monkeypatch):
    def kick(t, h, y, args, key):
        return y + h * args["rate"] * jax.random.normal(key, y.shape)

    stiff = js.Field(lambda t, y, args: -args["rate"] * y * y[::-1], "rodas3", rtol=1e-3)
    terms = [js.Pointwise(x, 2, cell_args="rate") for x in (stiff, js.Noise(kick))]
    y0, rate = np.linspace(1, 2, 24).reshape(2, 3, 4), np.linspace(0, 1, 12).reshape(3, 4)
    problem, ends = js.Problem(terms, (0, 1), y0, {"rate": rate}), []
    for count in 4, 1:
        monkeypatch.setattr(jax, "device_count", lambda count=count: count)
        monkeypatch.setattr(cache, "_programs", collections.OrderedDict())
        ends.append(problem.solve(method="lie", steps=2, key=jax.random.key(0)).y)
    assert gap(*ends) < 1e-14 and gap(ends[0][:, 0, 0], y0[:, 0, 0]) == 0 < gap(ends[0], y0)
