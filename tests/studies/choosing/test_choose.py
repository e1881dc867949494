import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxsplit as js
from jaxsplit.studies.choosing.search import Search
from jaxsplit.studies.choosing.trial import Trial
from tests.support import FORCED, RICCATI, decay, forced_solution, gap, riccati_solution

pytestmark = pytest.mark.quick_compile


def choose(*arguments, **keywords):
    return js.choose(*arguments, progress=False, **keywords)


def test_the_choice_reaches_the_error_with_no_steps_to_spare(capsys):
    choice = js.choose(RICCATI, 1e-9, methods=["lie", "extrapolated-6"], norm="max")
    assert "choose: 100%" in capsys.readouterr().err
    error = gap(RICCATI.solve(**choice.options).y, riccati_solution(1))
    assert error <= 1e-9 and choice.error == pytest.approx(error, abs=1e-13)
    fewer = RICCATI.solve(method=choice.method, steps=choice.steps - 1)
    assert abs(fewer.y - riccati_solution(1)) > 1e-9
    assert "extrapolated-6" in choice.method.name and choice.seconds > 0
    slowest = choice.ranking[-1]  # Its ordering is the leader's, which may go either way.
    assert "lie" in slowest.method.name and slowest.note == "too slow"
    assert "too slow" in str(choice) and f"<td>{slowest.method.name}</td>" in choice._repr_html_()


def test_it_finds_the_ordering_that_ends_on_the_stiff_operator():
    stiff, slow = np.array([[0.0, 0], [1e6, -1e6]]), np.array([[-1.0, 0.5], [0, 0]])
    problem = js.Problem([js.Linear(slow), js.Linear(stiff)], (0, 1), np.ones(2))
    exact = scipy.linalg.expm(stiff + slow) @ np.ones(2)
    choice = choose(problem, 1e-5, methods="strang", norm=lambda y, _: abs(y[0] - y[1]))
    assert choice.method.sequence[-1] == 1 and choice.steps == 1 < choice.ranking[1].steps
    assert gap(problem.solve(**choice.options).y, exact) < 0.1


def test_an_unstable_method_and_one_that_does_not_apply_are_dropped():
    def spectral(t, y, args):
        return jnp.linalg.eigvalsh(jnp.diag(y))

    rates = jnp.array([-1.0, -1e9])
    flow = js.Exact(lambda t, h, y, args: y * jnp.exp(rates * h))
    problem = js.Problem([flow, lambda t, y, args: 0 * spectral(t, y, args)], (0, 1), np.ones(2))
    methods = ["triple-jump-4", "cstrang3", "strang"]
    choice = choose(problem, 1e-6, methods=methods, reference=np.exp(rates))
    notes = {trial.method.name: trial.note for trial in choice.ranking}
    assert "strang" in choice.method.name
    assert [note for name, note in notes.items() if "triple" in name] == ["unstable"]
    assert [note for name, note in notes.items() if "cstrang" in name] == ["does not apply"]


def test_an_exponential_method_wins_a_stiff_problem_and_can_be_saved(tmp_path):
    problem = js.Problem([js.Diagonal(-1e6), lambda t, y, args: 1e6 * (1 + t)], (0, 1), 1.0)
    choice = choose(problem, 1e-9, methods=["strang", "etdrk4"], reference=2 - 1e-6)
    choice.method.save(tmp_path / "best.json")
    method = js.Method.load(tmp_path / "best.json")
    assert method.name == "etdrk4" and "etdrk4" in str(choice) + str(method)
    assert gap(problem.solve(method=method, steps=choice.steps).y, 2 - 1e-6) < 1e-9


@pytest.mark.parametrize(("seconds", "tried"), [(0.5, 5), (9.0, 2)])
def test_exponential_methods_are_all_tried_only_if_one_comes_near(seconds, tried):
    def attempt(method):
        time = 1.0 if method.name in splittings or "reorder" in method.name else seconds
        return Trial(method, 9, 0.0, time, "", time)

    splittings = js.list_methods(2)
    methods = [js.get_method(x, 2) for x in js.list_methods(2, exponential=True)]
    search = Search(methods, 2, try_all=False, projected=True)
    search.run(attempt, lambda: False)
    assert sum(trial.seconds == seconds for trial in search.ranking) == tried


def test_without_fields_and_with_saves_and_jumps():
    flow = js.Exact(lambda t, h, y, args: y * jnp.exp(-h))
    problem = js.Problem([flow, lambda t, y, args: jnp.where(t < 0.3, 1.0, 0.0)], (0, 1), 0.0)
    times = np.array([0.5, 1.0])
    choice = choose(problem, 1e-8, methods="extrapolated-6", save_at=times, jumps=[0.3])
    exact = (1 - np.exp(-0.3)) * np.exp(0.3 - times)
    assert np.linalg.norm(problem.solve(**choice.options).ys - exact) <= 1e-8


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [({}, "reference itself"), ({"reference": forced_solution(1) + 1e-13}, "only add rounding")],
)
def test_an_error_out_of_reach_names_the_best(keywords, cause):
    best = r"best found is \d\.\d\de-1\d, by .*extrapolated-8.* with \d+ steps"
    with pytest.raises(ValueError, match=f"{best}.*{cause}"):
        choose(FORCED, 1e-30, methods="extrapolated-8", **keywords)


@pytest.mark.parametrize(
    ("problem", "error", "keywords", "message"),
    [
        (RICCATI, 0, {}, "positive and finite"),
        (RICCATI, np.nan, {}, "positive and finite"),
        (RICCATI, [1e-3], {}, "one number"),
        ([decay], 1e-3, {}, "Expected a js.Problem"),
        (RICCATI, 1e-3, {"method": "strang"}, "takes no method="),
        (RICCATI, 1e-3, {"max_steps": 5}, "takes no max_steps="),
        (RICCATI, 1e-3, {"norm": lambda y, _: np.nan, "reference": 0.0}, "norm gives NaN"),
        (RICCATI, 1e-3, {"methods": ["strong"]}, "Did you mean 'strang'"),
        (RICCATI, 1e-3, {"save_at": "steps"}, "list of times"),
        (RICCATI, 1e-3, {"reference": np.ones(2)}, "reference has shape"),
        (js.Problem([lambda t, y: y], (0, 1), 1.0), 1e-3, {}, r"called with \(t, y, args\)"),
        (js.problems.langevin(2), 1e-3, {}, "without its js.Noise"),
    ],
)
def test_mistakes(problem, error, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        choose(problem, error, **keywords)


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda: choose(RICCATI, 1e-3).steps)()


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("count", "name", "ordering"),
    [(2, "bccm-8-s15", [1, 0]), (2, "strang", [0, 1]), (3, "extrapolated-10", [2, 1, 0])],
)
def test_the_search_finds_the_best_of_the_catalogue_in_few_trials(count, name, ordering):
    methods = [js.get_method(x, count) for x in js.list_methods(count, sums=True)]
    best = js.get_method(name, count).reorder(ordering)

    def places(method):
        return np.argsort(list(dict.fromkeys(method.sequence)))

    def attempt(method):
        seconds = 1.2 ** abs(method.order - best.order) * (1.1 - 0.1 * (name in method.name))
        seconds *= 1 + abs(places(method) - places(best)).sum()
        return Trial(method, 1, 0.0, seconds, "", seconds)

    search = Search(methods, count, try_all=False, projected=True)
    search.run(attempt, lambda: False)
    ranking = search.ranking
    assert ranking[0].method.sequence == best.sequence and name in ranking[0].method.name
    assert len(ranking) < len(methods)


@pytest.mark.sampled
@pytest.mark.standard_promotion
@pytest.mark.parametrize(
    "pulse",
    [
        lambda x: 1.0 * ((x > 50) & (x < 51)),
        lambda x: 1e4 * (abs(x - 50.5) < 5e-5),
        lambda x: jnp.exp(-(((x - 50.5) / 0.1) ** 2)) / (0.1 * np.sqrt(np.pi)),
    ],
    ids=["wide", "narrow", "smooth"],
)
def test_the_reference_sees_a_pulse_that_the_state_switches_on(pulse):
    terms = [lambda t, y, args: jnp.array([1, pulse(y[0])])]
    problem = js.Problem(terms, (0, 100), np.zeros(2))
    study = js.convergence(problem, steps=[1], save_at=[50.0, 100.0], timing=False, progress=False)
    assert np.allclose(study.reference, [[50, 0], [100, 1]], atol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.standard_promotion
def test_a_choice_does_not_step_over_such_a_pulse():
    terms = [lambda t, y, args: jnp.array([1, 1.0 * ((y[0] > 50) & (y[0] < 51))])]
    problem = js.Problem(terms, (0, 100), np.zeros(2))
    choice = js.choose(problem, 1e-2, methods="strang", progress=False)
    assert abs(problem.solve(**choice.options).y[1] - 1) <= 1e-2
