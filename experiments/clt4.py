"""Derive `clt4`: order 4 from 8 forward Lie-Trotter sweeps, with the least largest phase."""

import numpy as np

import jaxsplit as js

from .output import panels, save, start

RIVAL = "complex-triple-jump-4"


def phase(method: js.Method) -> float:
    return float(np.degrees(np.abs(np.angle(method.coefficients)).max()))


def main() -> None:
    folder = start(__doc__).output
    found = js.design_method(4, 8, positive=True, minimize="phase", starts=256, seed=0)
    found.save(folder / "clt4.json")
    print(found)
    for method in found, js.get_method("clt4", 3), js.get_method(RIVAL, 3):
        print(
            f"{method.name:22} N = 3: {method.n_flows} flows, largest phase {phase(method):.2f} "
            f"degrees, leading error {method.leading_error:.4f}"
        )
    figure, axes = panels(2)
    cases = [("ADR", js.problems.adr(), 100), ("Fisher-KPP", js.problems.fisher_kpp(256), 16)]
    for (title, problem, coarsest), ax in zip(cases, axes, strict=True):
        study = js.convergence(problem, ["clt4", RIVAL], steps=[coarsest * 2**k for k in range(4)])
        print(f"\n{title}\n{study}")
        study.plot_work_precision(ax).set_title(title)
    save(figure, folder / "clt4.png")


if __name__ == "__main__":
    main()
