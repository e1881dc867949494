"""Both experiments of Spiteri and Wei's paper: orders, figures, data and efficiency claims."""

import argparse
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm.auto import tqdm

import jaxsplit as js

from .output import panels, save, start

METHODS = ["strang", "clt2", "clt3", "cstrang3"]
ODE_METHODS = [*METHODS, "pp3-4a"]
ADR = {"steps": [50 * 2**k for k in range(6)], "subsolver": "rk4", "norm": "l2"}
ODE = {"steps": [1600 * 2**k for k in range(7)], "subsolver": "rk3", "norm": "mrms"}
TITLES = {"adr": "ADR", "ode": "ODE, complex form", "ode-real": "ODE, real form"}


def study(problem: js.Problem, methods: list[str], bar: Any, **keywords: Any) -> js.Study:
    """The paper keeps imaginary parts, so a complex method starts from a complex state."""
    parts: list[js.Study] = []
    for name in methods:
        is_complex = js.get_method(name, len(problem.operators)).is_complex
        y0 = problem.y0.astype(complex) if is_complex else problem.y0
        parts.append(
            js.convergence(problem, name, y0=y0, on_run=lambda _: bar.update(), **keywords)
        )
    return dataclasses.replace(parts[0], runs=tuple(run for part in parts for run in part.runs))


def time_for(study: js.Study, method: str, error: float) -> float:
    """The time to reach `error`, interpolated between runs on logarithmic axes."""
    errors, seconds = study.errors[method], study.seconds[method]
    kept = np.flatnonzero(np.isfinite(errors))[::-1]
    curve = np.log(errors[kept]), np.log(seconds[kept])
    return float(np.exp(np.interp(np.log(error), *curve, left=np.nan, right=np.nan)))


def claims(studies: dict[str, js.Study]) -> Iterator[tuple[str, str, float, bool]]:
    """Each claim, what is compared, the ratio of times, and whether that bears the claim out."""

    def ratio(name: str, a: str, b: str, error: float) -> tuple[str, float]:
        value = time_for(studies[name], a, error) / time_for(studies[name], b, error)
        return f"{a} / {b} at {error:.0e}", value

    faster = [
        ("ADR: order 3 beats order 2 at tight tolerances", "adr", "clt3", "clt2", 3e-6),
        ("", "adr", "cstrang3", "strang", 3e-6),
        ("ADR: Strang often beats CLT2", "adr", "strang", "clt2", 1e-4),
        ("ODE: CLT2 can beat Strang at loose tolerances", "ode", "clt2", "strang", 5e-5),
        ("ODE: CLT3 can beat CStrang3 at loose tolerances", "ode", "clt3", "cstrang3", 1e-5),
        ("ODE: complex order 3 beats real order 3", "ode", "clt3", "pp3-4a", 1e-8),
        ("", "ode", "cstrang3", "pp3-4a", 1e-8),
    ]
    for claim, *comparison in faster:
        compared, value = ratio(*comparison)  # type: ignore[arg-type]
        yield claim, compared, value, value < 1
    compared, value = ratio("ode", "clt3", "cstrang3", 1e-9)
    yield "ODE: those two are close (within 1.5) when tight", compared, value, 1 / 1.5 < value < 1.5
    for k, name in enumerate(ODE_METHODS):
        value = time_for(studies["ode"], name, 1e-6) / time_for(studies["ode-real"], name, 1e-6)
        claim = "" if k else "ODE: the complex form beats the real form"
        yield claim, f"{name}, complex / real at 1e-06", value, value < 1


def report(studies: dict[str, js.Study]) -> None:
    print(f"\n{'experiment':19}{'method':10}{'expected':>9}{'observed':>9}  steps left out")
    for name, result in studies.items():
        for method, order in result.orders.items():
            runs = [run for run in result.runs if run.method == method]
            notes = ", ".join(f"{run.steps} ({run.note})" for run in runs if run.note)
            print(f"{TITLES[name]:19}{method:10}{runs[0].expected_order:9}{order:9.2f}  {notes}")
    print(f"\n{'claim of the paper':50}{'time compared':36}{'ratio':>6}  holds here")
    for claim, compared, value, holds in claims(studies):
        print(f"{claim:50}{compared:36}{value:6.2f}  {'yes' if holds else 'no'}")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper")
    parser.add_argument("--tune-for", choices=["cpu", "gpu"], help="by default, JAX's device")
    options = start(__doc__, parser)
    folder, tuning = options.output, {"tune_for": options.tune_for}
    ode = ODE | tuning | {"save_at": np.arange(1.0, 101.0)}
    with tqdm(total=6 * len(METHODS) + 2 * 7 * len(ODE_METHODS), desc="paper") as bar:
        studies = {
            "adr": study(js.problems.adr(), METHODS, bar, **ADR, **tuning),
            "ode": study(js.problems.complex_ode(), ODE_METHODS, bar, **ode),
            "ode-real": study(js.problems.complex_ode(real_form=True), ODE_METHODS, bar, **ode),
        }
    report(studies)
    for name, result in studies.items():
        result.to_csv(folder / f"paper-{name}.csv")
    for experiment, names in ("adr", ["adr"]), ("ode", ["ode", "ode-real"]):
        for kind, plot in ("convergence", js.Study.plot), ("work", js.Study.plot_work_precision):
            figure, axes = panels(len(names))
            for name, ax in zip(names, axes, strict=True):
                plot(studies[name], ax).set_title(TITLES[name])
            save(figure, folder / f"paper-{experiment}-{kind}.png")


if __name__ == "__main__":
    main()
