"""Stiff cells: Rosenbrock and Rush-Larsen sub-solvers against what else could take those terms.

The error of a chemical problem is that of its worst species, relative to that species' largest
value. The slab's is the MRMS error of the potential over 21 times.
"""

import dataclasses
import functools
import pathlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import jax
import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp

import jaxsplit as js

from ..output import panels, save
from .measure import Row, Solver, clock, race, solver, temporary_megabytes
from .races import Case, Entrant, Judge, contest

KVAERNO = "Kvaerno5 in Pointwise"
TOLERANCES = [10 ** (-k / 2) for k in range(2, 22)]
SLAB_KEYWORDS: dict[str, Any] = {"jumps": [2.0], "save_at": np.arange(0.0, 41.0, 2.0)}


def with_cells(problem: js.Problem, subsolver: object, **keywords: Any) -> js.Problem:
    """`problem`, with another sub-solver for its `Pointwise` term."""

    def changed(term: Any) -> Any:
        if not hasattr(term, "cell_args"):
            return term
        field = js.Field(term.operator.f, subsolver, **keywords)
        return js.Pointwise(field, term.ndim, cell_args=term.cell_args)

    return dataclasses.replace(problem, operators=list(map(changed, problem.operators)))


def by_tolerance(problem: js.Problem, subsolver: object, steps: int, unit: float) -> Solver:
    """Strang steps, whose cells have the rtol that is the setting, and `unit` times it as atol."""
    solve = jax.jit(lambda problem: problem.solve(steps=steps).y)

    def at(rtol: float) -> Callable[[], Any]:
        # As arrays the tolerances are data, so one program serves them all.
        tolerances = {"rtol": np.float64(rtol), "atol": np.float64(unit * rtol)}
        return functools.partial(
            solve, jax.device_put(with_cells(problem, subsolver, **tolerances))
        )

    return at


def worst_species(exact: Any) -> Judge:
    exact = np.asarray(exact)
    return lambda y: float((abs(np.reshape(y, exact.shape) - exact).max(1) / exact.max(1)).max())


def brusselator(error: float) -> Case:
    """The reaction by itself in 20 flows, as nothing else would show in the time."""
    whole = js.problems.brusselator(4096)
    problem = dataclasses.replace(whole, operators=whole.operators[2:])
    exact = with_cells(problem, diffrax.Kvaerno5(), rtol=1e-12, atol=1e-14).solve(steps=20).y
    entrants = [
        Entrant("jaxsplit", "rodas4", by_tolerance(problem, "rodas4", 20, 1e-3), TOLERANCES),
        Entrant(KVAERNO, "", by_tolerance(problem, diffrax.Kvaerno5(), 20, 1e-3), TOLERANCES),
    ]
    return Case("Brusselator", error, worst_species(exact), entrants, {KVAERNO: 50})


def bdf(problem: js.Problem, unit: float) -> Solver:
    """SciPy's BDF on POLLU unsplit, with a compiled right-hand side and sparse Jacobian."""
    (species, n), args = problem.y0.shape, problem.args
    shift = scipy.sparse.eye_array(n, k=-1) + scipy.sparse.eye_array(n, k=n - 1)
    step = shift - scipy.sparse.eye_array(n)
    line = args["speed"] * n * step + args["diffusion"] * n**2 * (step + step.T)
    transport = scipy.sparse.kron(line, scipy.sparse.eye_array(species), format="csr")
    cell = problem.operators[0].operator.field
    chemistry = jax.jit(jax.vmap(lambda y: cell(0.0, y, args)))
    blocks = jax.jit(jax.vmap(jax.jacfwd(lambda y: cell(0.0, y, args))))

    def field(t: float, y: np.ndarray) -> np.ndarray:
        return transport @ y + np.ravel(chemistry(y.reshape(n, species)))

    def jacobian(t: float, y: np.ndarray) -> Any:
        entries = np.asarray(blocks(y.reshape(n, species))), np.arange(n), np.arange(n + 1)
        matrix = scipy.sparse.bsr_array(entries).tocsc() + transport
        matrix.eliminate_zeros()
        return matrix

    def solve(rtol: float) -> np.ndarray:
        options = {"rtol": rtol, "atol": unit * rtol, "jac": jacobian, "t_eval": problem.t_span[1:]}
        result = solve_ivp(field, problem.t_span, np.ravel(problem.y0.T), "BDF", **options)
        return result.y.reshape(n, species).T if result.success else np.full((species, n), np.nan)

    return lambda rtol: lambda: solve(rtol)


def pollu() -> Case:
    """Twenty Strang steps, whose own error is 3e-4. The peers may choose between two atols."""
    problem = js.problems.pollu()
    entrants = [
        Entrant("jaxsplit", "rodas4", by_tolerance(problem, "rodas4", 20, 1e-6), TOLERANCES)
    ]
    for unit in 1e-2, 1e-6:
        name, kvaerno = f"atol {unit:g} rtol", by_tolerance(problem, diffrax.Kvaerno5(), 20, unit)
        entrants.append(Entrant(KVAERNO, name, kvaerno, TOLERANCES))
        entrants.append(Entrant("SciPy", f"BDF, {name}", bdf(problem, unit), TOLERANCES))
    judge = worst_species(bdf(problem, 1e-8)(1e-7)())
    return Case("POLLU", 1e-3, judge, entrants, {KVAERNO: 5, "SciPy": 3})


def slab() -> Case:
    """Explicit sub-solvers are held to a step of 0.002 by stability, so they take substeps."""
    problem = js.problems.niederer()

    def potential(problem: js.Problem) -> Solver:
        return solver(problem, save_fn=lambda t, y, args: y["V"], **SLAB_KEYWORDS)

    coarse, fine = (np.asarray(potential(problem)(steps)()) for steps in (4000, 8000))
    exact = (4 * fine - coarse) / 3
    ladder = range(400, 4000, 40)
    entrants = [Entrant("jaxsplit", "rush-larsen", potential(problem), ladder)]
    for name, substeps in ("euler", 1), ("euler", 10), ("heun", 10):
        explicit = potential(with_cells(problem, name, substeps=substeps))
        ladder = range(16000 // substeps, 60000 // substeps, 1000 // substeps)
        entrants.append(Entrant("explicit", f"{substeps} x {name}", explicit, ladder))

    def mrms(v: Any) -> float:
        return float(np.sqrt(np.mean(((v - exact) / (1 + abs(exact))) ** 2)))

    return Case("Niederer's slab", 0.05, mrms, entrants, {"explicit": 5})


def first_calls() -> Iterator[Row]:
    for name, steps in {"pollu": 20, "niederer": 640}.items():
        problem = getattr(js.problems, name)()
        call = functools.partial(problem.solve, steps=steps, jumps=problem.args.get("duration"))
        (first, _), (again, _) = clock(call), clock(call)
        yield Row(f"First call of {name}, in seconds", first, 15, detail=f"then {again:.2g} s")


def tenfold(name: str, sizes: tuple[int, int], **keywords: Any) -> Iterator[Row]:
    problems = [getattr(js.problems, name)(n) for n in sizes]
    few, many = (jax.tree.leaves(problem.y0)[0].size for problem in problems)
    small, large = race(
        {str(k): solver(p, **keywords)(20) for k, p in enumerate(problems)}
    ).values()
    work, detail = f"{many / few:.3g} times the cells of {name}", f"from {small}"
    yield Row(f"{work}: time", large.seconds / small.seconds, 12, detail=detail)
    least, most = (
        temporary_megabytes(lambda problem: problem.solve(steps=20, **keywords), p)
        for p in problems
    )
    yield Row(f"{work}: memory", most / least, 12, detail=f"from {least:.2g} MB")


def run(folder: pathlib.Path) -> Iterator[Row]:
    yield from first_calls()
    yield from tenfold("pollu", (512, 5120))
    yield from tenfold("niederer", (41, 91), t_span=(0, 1), jumps=[2.0])
    cases: list[Callable[[], Case]] = [
        lambda: brusselator(1e-8),
        lambda: brusselator(1e-9),
        pollu,
        slab,
    ]
    for k, case in enumerate(cases):
        figure, (ax,) = panels(1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The sub-solver .* has order 1")
            yield from contest(case(), ax)
        save(figure, folder / f"race-stiff-{k}.png")
