"""Adaptive steps: the error per tolerance, the work saved and the cost of control."""

import pathlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxsplit as js

from .measure import Row, gap, race, solver

TOLERANCES = [10.0**-k for k in range(3, 11)]


def brusselator_solution(problem: js.Problem) -> np.ndarray:
    def field(t: Any, y: Any) -> Any:
        y = y.reshape(problem.y0.shape)
        return sum(op.field(t, y, problem.args).ravel() for op in problem.operators)

    options = {"rtol": 1e-13, "atol": 1e-14, "jac": jax.jit(jax.jacfwd(field, 1))}
    return solve_ivp(jax.jit(field), problem.t_span, problem.y0.ravel(), "Radau", **options).y[
        :, -1
    ]


def error_ratios() -> Iterator[Row]:
    fisher, stiff, kepler = (
        js.problems.fisher_kpp(),
        js.problems.brusselator(),
        js.problems.kepler(),
    )
    cases = [
        ("Fisher-KPP", fisher, js.convergence(fisher, steps=[2], timing=False).reference),
        ("Brusselator", stiff, brusselator_solution(stiff)),
        ("Kepler", kepler, kepler.y0),
    ]
    for title, problem, exact in cases:
        for method in "strang", "cstrang3":
            errors = [gap(problem.solve(method=method, rtol=rtol).y, exact) for rtol in TOLERANCES]
            ratios = np.array(errors) / TOLERANCES
            detail = "1e-3 to 1e-10: " + " ".join(f"{ratio:.2g}" for ratio in ratios)
            yield Row(f"Largest error / rtol, {title}, {method}", ratios.max(), detail=detail)


def work_saved(method: str) -> Row:
    """Counted in steps of the method: a trial takes three, and a save between steps is one."""
    problem, times = js.problems.complex_ode(), np.arange(1.0, 101.0)
    keywords: dict[str, Any] = {
        "save_at": times,
        "norm": "mrms",
        "subsolver": "rk3",
        "timing": False,
    }
    fixed = js.convergence(
        problem, method, steps=[100 * round(8 * 1.1**k) for k in range(45)], **keywords
    )
    rtols = 10 ** -np.arange(3, 9, 0.125)
    errors = js.convergence(
        problem, method, rtol=rtols, reference=fixed.reference, **keywords
    ).errors

    def first_within(errors: np.ndarray) -> int:
        """The coarsest run that reaches 1e-6, and not by luck: the next two do as well."""
        return next(k for k in range(len(errors)) if (errors[k : k + 3] <= 1e-6).all())

    sol = problem.solve(method=method, subsolver="rk3", rtol=rtols[first_within(errors[method])])
    ours = 3 * (int(sol.steps + sol.rejected) + len(times) - 1)
    steps = fixed.steps[method][first_within(fixed.errors[method])]
    detail = f"{steps} against {ours} steps' worth, {sol.rejected} rejected"
    return Row(
        f"Complex ODE at 1e-6, fixed / adaptive work, {method}",
        steps / ours,
        at_least=1,
        detail=detail,
    )


def control_cost(title: str, problem: js.Problem) -> Row:
    steps = int(problem.solve(method="cstrang3", rtol=1e-10).steps)
    adaptive, fixed = (solver(problem, control, method="cstrang3") for control in ("rtol", "steps"))
    timings = race({"adaptive": adaptive(1e-10), "fixed": fixed(steps)})
    ratio = timings["adaptive"].seconds / timings["fixed"].seconds
    return Row(
        f"Step with the free estimate / fixed step, {title}", ratio, 1.25, detail=f"{steps} steps"
    )


def run(folder: pathlib.Path) -> Iterator[Row]:
    yield from error_ratios()
    yield from map(work_saved, ("strang", "clt2", "clt3"))
    yield control_cost("Fisher-KPP", js.problems.fisher_kpp())
    yield control_cost("exact ADR", js.problems.adr_exact())
