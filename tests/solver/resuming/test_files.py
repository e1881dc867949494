"""The file of a stepper's state, and how one run is told from another."""

import dataclasses
import json
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.solver import Call, Identity, make_plan
from tests.operators import kinds
from tests.solver.resuming.test_stepper import ENDLESS, SHAKE, Y0, A, forced
from tests.support import ONCE, gap

pytestmark = [ONCE, pytest.mark.quick_compile]
NOISY = dataclasses.replace(ENDLESS, operators=[*ENDLESS.operators, SHAKE])
CHILD = """
import sys, jax
jax.config.update("jax_enable_x64", True)
from tests.solver.resuming.test_files import NOISY
stepper = NOISY.stepper(dt=0.1, key=jax.random.key(3), tune_for="gpu")
stepper.advance(stepper.init(), 0.55).save(sys.argv[1])
"""


@pytest.fixture
def saved(tmp_path):
    ENDLESS.stepper(dt=0.1).init().save(tmp_path / "state")
    return tmp_path / "state"


@pytest.mark.exhaustive
def test_a_noisy_run_goes_on_in_another_process(tmp_path, pytestconfig):
    subprocess.run(
        [sys.executable, "-c", CHILD, tmp_path / "state"], check=True, cwd=pytestconfig.rootpath
    )
    keywords = {"dt": 0.1, "key": jax.random.key(3)}
    stepper = NOISY.stepper(**keywords)
    state = stepper.advance(stepper.load(tmp_path / "state"), 1.0)
    assert gap(state.y, NOISY.solve(t_span=(0, 1), **keywords).y) < 1e-13


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "lie"}, "method was strang and is now lie"),
        ({"args": {"d": 2.0, "u": 0.5}}, r"args\['d'\] was 1.0 and is now 2.0"),
        ({"y0": Y0.astype(np.float32)}, "y0 was .* in float32"),
        ({"t_span": (1, np.inf)}, "t_span was"),
        ({"after_step": lambda t, y, args: -y}, "after_step computes something else"),
        ({"operators": [js.Linear(lambda args: args["d"] * A.T), forced]}, "operator 1 computes"),
        (
            {"operators": [ENDLESS.operators[0], lambda *x: 1.001 * forced(*x)]},
            "operator 2 computes",
        ),
        ({"operators": [ENDLESS.operators[0], js.Field(forced, substeps=2)]}, "operator 2"),
    ],
)
@pytest.mark.standard_promotion
def test_another_problem_is_refused_by_name(saved, changes, message):
    changes = dict(changes)
    problem = dataclasses.replace(ENDLESS, operators=changes.pop("operators", ENDLESS.operators))
    with pytest.raises(ValueError, match=f"state belongs to a different problem: .*{message}"):
        problem.stepper(dt=0.1, **changes).load(saved)


def test_after_an_upgrade_only_values_are_compared(saved, monkeypatch):
    monkeypatch.setattr(jax, "__version__", "9.9")
    with pytest.warns(UserWarning, match="goes on with JAX 9.9 .* functions cannot be compared"):
        assert gap(ENDLESS.stepper(dt=0.1).load(saved).y, Y0) == 0
    with pytest.raises(ValueError, match="dt was 0.1"):
        ENDLESS.stepper(dt=0.2).load(saved)


@pytest.mark.standard_promotion
def test_every_kind_of_operator_has_a_steady_identity():
    def identity(name, tune_for):
        operator = kinds.kinds("cstrang3")[name][0]
        call = Call([operator], (0, 1), kinds.Y0, "strang", 1, args={"a": 0.7}, tune_for=tune_for)
        return Identity.of(call, make_plan(call))

    identities = {name: identity(name, "cpu") for name in kinds.NAMES}
    assert len(set(identities.values())) == len(identities)
    assert not [name for name, first in identities.items() if identity(name, "gpu") != first]


@pytest.mark.standard_promotion
@pytest.mark.parametrize("name", ["fisher_kpp", "soliton", "monodomain"])
def test_a_ready_problem_does_not_seem_to_change(name):
    problem = getattr(js.problems, name)(16)
    assert gap(problem.stepper(steps=10).init().y, problem.y0) == 0


def test_a_damaged_or_newer_file_is_refused(saved):
    stepper, whole = ENDLESS.stepper(dt=0.1), saved.read_bytes()
    with np.load(saved, allow_pickle=False) as archive:
        arrays = dict(archive)
    start = whole.index(Y0.tobytes())
    for data in b"", b"text", whole[:-40], whole[:start] + b"x" + whole[start + 1 :]:
        saved.write_bytes(data)
        with pytest.raises(ValueError, match="is not a state that jaxsplit saved, or is damaged"):
            stepper.load(saved)
    header = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 2}).encode()
    for changes, message in (
        ({"header": np.frombuffer(header, np.uint8)}, "version 2.*upgrade"),
        ({"now.y": np.zeros(2)}, r"holds float64\[2\] for now.y"),
        ({"now.y": np.array([None], object)}, "damaged"),
    ):
        with saved.open("wb") as file:
            np.savez(file, **arrays | changes)
        with pytest.raises(ValueError, match=message):
            stepper.load(saved)


def test_a_save_that_fails_leaves_the_earlier_file(saved, monkeypatch):
    stepper, before = ENDLESS.stepper(dt=0.1), saved.read_bytes()

    def full(path, data):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(type(saved), "write_bytes", full)
    with pytest.raises(OSError, match="Cannot save the state: No space left"):
        stepper.init().save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_the_order_of_nested_functions_counts(tmp_path):
    def stepper(*functions):
        return dataclasses.replace(ENDLESS, operators=[js.Split(functions)]).stepper(dt=0.1)

    def square(t, y, args):
        return -y * y

    stepper(forced, square, forced).init().save(tmp_path / "state")
    for functions in (square, forced, forced), (forced, square, square):
        with pytest.raises(ValueError, match="operator 1 computes something else"):
            stepper(*functions).load(tmp_path / "state")


def test_traced_values_cannot_vouch_for_a_state(saved):
    state = ENDLESS.stepper(dt=0.1).init()

    def stepper(d):
        return ENDLESS.stepper(dt=0.1, args={"d": d, "u": 0.5})

    for call in (
        lambda: jax.grad(lambda d: stepper(d).step(state).y[0])(1.0),
        lambda: jax.jit(lambda a, b: stepper(a).step(stepper(b).init()))(1.0, 2.0),
        lambda: jax.jit(lambda d: stepper(d).load(saved))(2.0),
        lambda: jax.jit(lambda d: stepper(d).init())(2.0).save(saved),
    ):
        with pytest.raises(ValueError, match=r"args\['d'\] was traced.*args of each step"):
            call()
    started = jax.jit(lambda y0: ENDLESS.stepper(dt=0.1, y0=y0).init())(Y0)
    assert gap(*(ENDLESS.stepper(dt=0.1).step(x).y for x in (state, started))) < 1e-15
