"""Baselines outside JAX: the C loops, and SUNDIALS' SplittingStep with NumPy operators."""

import ctypes
import functools
import pathlib
import subprocess
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxsplit as js


@functools.cache
def _library(is_complex: bool) -> ctypes.CDLL:
    flags = ["-O3", "-march=native", "-fcx-limited-range", "-shared", "-fPIC"]
    source = pathlib.Path(__file__).with_name("loops.c")
    with tempfile.TemporaryDirectory() as folder:
        kind, target = "double complex" if is_complex else "double", f"{folder}/loops.so"
        subprocess.run(["cc", *flags, f"-DT={kind}", source, "-o", target], check=True)
        return ctypes.CDLL(target)


def c_loop(problem: js.Problem, name: str, steps: int) -> Callable[[], np.ndarray]:
    method = js.get_method(name, len(problem.operators))
    library, y0 = _library(method.is_complex), np.asarray(problem.y0)
    function = functools.partial(library.adr, len(y0)) if y0.ndim else library.ode
    sequence = np.array(method.sequence, np.intc)
    sizes = method.coefficients * problem.t_span[1] / steps

    def run() -> np.ndarray:
        y = y0.copy()
        function(
            steps, len(sequence), *(ctypes.c_void_p(x.ctypes.data) for x in (sequence, sizes, y))
        )
        return y

    return run


def _numpy_operators(n: int) -> list[Callable[[np.ndarray], np.ndarray]]:
    before, after = np.abs(np.arange(n) - 1), n - 1 - np.abs(n - 2 - np.arange(n))
    speed, spread = 5.0 * (n - 1), 0.01 * (n - 1) ** 2
    return [
        lambda u: (
            speed * (u.take(after, 0) - u.take(before, 0) + u.take(after, 1) - u.take(before, 1))
        ),
        lambda u: spread * (u.take(after, 0) + u.take(before, 0) - 2 * u),
        lambda u: spread * (u.take(after, 1) + u.take(before, 1) - 2 * u),
        lambda u: 100 * u * (u - 0.5) * (1 - u),
    ]


def sundials_strang(problem: js.Problem, steps: int) -> Callable[[], np.ndarray]:
    """Strang's method on ADR, with one classical RK4 step for each flow."""
    from sundials4py import arkode, core

    y0, end = np.asarray(problem.y0), problem.t_span[1]
    _, context = core.SUNContext_Create(core.SUN_COMM_NULL)
    vector = core.N_VNew_Serial(y0.size, context)
    nodes = np.array([0, 0.5, 0.5, 1])
    weights, matrix = np.array([1, 2, 2, 1]) / 6, np.diag(nodes[1:], -1).ravel()
    rk4 = arkode.ARKodeButcherTable_Create(4, 4, 0, nodes, matrix, weights, None)

    def configured(solver: Any) -> Any:
        arkode.ARKodeSetFixedStep(solver.get(), end / steps)
        arkode.ARKodeSetInterpolantType(solver.get(), arkode.ARK_INTERP_NONE)
        return solver

    def partition(f: Callable[[np.ndarray], np.ndarray]) -> Any:
        def rhs(t: float, y: Any, slope: Any, _: Any) -> int:
            core.N_VGetArrayPointer(slope)[:] = f(
                core.N_VGetArrayPointer(y).reshape(y0.shape)
            ).ravel()
            return 0

        solver = configured(arkode.ERKStepCreate(rhs, 0.0, vector, context))
        arkode.ERKStepSetTable(solver.get(), rk4)
        return solver

    def run() -> np.ndarray:
        core.N_VGetArrayPointer(vector)[:] = y0.ravel()
        solvers = [partition(f) for f in _numpy_operators(len(y0))]
        steppers = [arkode.ARKodeCreateSUNStepper(solver.get())[1] for solver in solvers]
        split = configured(arkode.SplittingStepCreate(steppers, 4, 0.0, vector, context))
        arkode.SplittingStepSetCoefficients(split.get(), arkode.SplittingStepCoefficients_Strang(4))
        arkode.ARKodeSetMaxNumSteps(split.get(), steps + 1)
        arkode.ARKodeSetStopTime(split.get(), end)
        arkode.ARKodeEvolve(split.get(), end, vector, arkode.ARK_NORMAL)
        return core.N_VGetArrayPointer(vector).copy()

    return run
