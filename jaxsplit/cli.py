"""The `jaxsplit` command."""

import argparse
import dataclasses
import inspect
import pathlib
import runpy
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import jax
import numpy as np

from . import problems
from ._checks import known_name, whole_number
from ._display import text_table
from ._interrupts import interruptible
from ._jax.trees import in_precision, real_dtype
from .methods.catalogue import get_method, list_methods
from .solver import Problem, as_state
from .studies import plots
from .studies.choosing.choose import choose
from .studies.convergence.measure import convergence
from .studies.convergence.study import Study
from .studies.recording.record import record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_METHODS = ["strang", "clt2", "cstrang3"]
_PRECISIONS = {"single": np.float32, "double": np.float64}
# A study starts at 8 steps by default. These problems need more to be near their asymptotic range.
_COARSEST = {"adr": 50, "adr_exact": 25, "complex_ode": 6400, "kepler": 100, "ginzburg_landau": 25}
_COARSEST |= {
    "landau": 100,
    "laser": 200,
    "dirac": 300,
    "disc": 40,
    "monodomain": 40,
    "kuramoto_sivashinsky": 100,
    "vorticity": 50,
}


class _Parser(argparse.ArgumentParser):
    """A parser that reports a usage error in one line, as the command does every other error."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxsplit: {message}\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxsplit", description="Operator splitting in JAX.")
    commands = parser.add_subparsers(required=True, metavar="{methods,study,choose,record}")

    methods = commands.add_parser("methods", help="list the catalogue")
    methods.set_defaults(command=_methods)
    methods.add_argument("--operators", type=int, metavar="N", help="only methods for N operators")
    methods.add_argument("--order", type=int, help="only methods of this order")
    methods.add_argument("--complex", action=argparse.BooleanOptionalAction, help="or real only")
    methods.add_argument("--positive", action="store_const", const=True, help="no backward steps")
    methods.add_argument("--sums", action="store_true", help="also the sums of methods")
    methods.add_argument("--exponential", action="store_true", help="also the exponential methods")

    study = commands.add_parser("study", help="run a convergence study")
    study.set_defaults(command=_study)
    _add_study_flags(study)
    study.add_argument("--methods", nargs="+", default=_DEFAULT_METHODS, metavar="NAME")
    control = study.add_mutually_exclusive_group()
    control.add_argument("--steps", nargs="+", metavar="N", help="step counts")
    control.add_argument("--rtol", nargs="+", metavar="TOL", help="tolerances of adaptive steps")
    study.add_argument("--output", type=pathlib.Path, default="results", metavar="FOLDER")

    choice = commands.add_parser("choose", help="find the fastest way to reach an error")
    choice.set_defaults(command=_choose)
    _add_study_flags(choice)
    choice.add_argument("--error", type=float, default=1e-6, help="by default 1e-6")
    choice.add_argument("--methods", nargs="+", metavar="NAME", help="by default, the catalogue")

    recording = commands.add_parser(
        "record", help="write a solve to a Zarr store, or go on with it"
    )
    recording.set_defaults(command=_record)
    _add_shared_flags(recording)
    recording.add_argument(
        "store", type=pathlib.Path, nargs="?", help="by default, results/PROBLEM.zarr"
    )
    recording.add_argument("--method", default="strang", metavar="NAME")
    stepping = recording.add_mutually_exclusive_group(required=True)
    stepping.add_argument("--steps", type=float, metavar="N", help="so many equal steps")
    stepping.add_argument("--dt", type=float, help="steps of this length")
    stepping.add_argument("--rtol", type=float, metavar="TOL", help="adaptive steps")
    recording.add_argument(
        "--saves",
        type=int,
        default=100,
        metavar="N",
        help="after the start, evenly spaced; by default 100",
    )
    recording.add_argument(
        "--jumps", nargs="+", metavar="T", help="times at which an operator jumps"
    )
    recording.add_argument("--seed", type=int, help="of the random key, for noise")
    return parser


def _add_shared_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("problem", help=f"file.py:name, or one of {', '.join(problems.__all__)}")
    command.add_argument("--subsolver", metavar="NAME", help="for plain functions, such as rk4")
    command.add_argument("--precision", choices=_PRECISIONS, help="by default, that of y0")
    command.add_argument("--tune-for", choices=["cpu", "gpu"], help="by default, JAX's device")


def _add_study_flags(command: argparse.ArgumentParser) -> None:
    _add_shared_flags(command)
    command.add_argument("--norm", default="l2", help="l2, max, rms or mrms")
    command.add_argument("--saves", type=int, metavar="N", help="compare at N evenly spaced times")


@interruptible
def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with `arguments`, by default `sys.argv`, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # Matplotlib 3.10.0 calls names that pyparsing 3.3 deprecates. No user can mend that.
            warnings.filterwarnings("ignore", "", DeprecationWarning, "matplotlib|pyparsing")
            options.command(options)
    except KeyboardInterrupt as interrupt:
        _say(f"interrupted. {interrupt}")
        return 130
    except Exception as error:  # The user's own file can raise anything.
        # JAX adds a note about its filtered traceback, which opens with dashes.
        notes = [n for n in getattr(error, "__notes__", []) if not n.startswith("---")]
        _say(" ".join([str(error) or type(error).__name__, *notes]))
        return 1
    return 0


def _show_warning(
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    *_: object,
    **__: object,
) -> None:
    """Print jaxsplit's warnings as messages of the command, and others in Python's format."""
    # Our warnings carry the user's `filename`, so only the stack shows who issued this one.
    issuer = pathlib.Path(inspect.stack(0)[2].filename)  # Frame 1 is the warnings module.
    if category is UserWarning and issuer.is_relative_to(pathlib.Path(__file__).parent):
        _say(f"warning: {message}")
    else:
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno))


def _say(message: str) -> None:
    """Print `message` to standard error, on one line and after the command's name."""
    print("jaxsplit:", *message.split(), file=sys.stderr)


def _methods(options: argparse.Namespace) -> None:
    filters = {"order": options.order, "complex": options.complex, "positive": options.positive}
    rows, names_for = [], {n: list_methods(n, sums=True, exponential=True) for n in (3, 2)}
    more = {"sums": options.sums, "exponential": options.exponential}
    for name in list_methods(options.operators, **more, **filters):
        operator_counts = [n for n, names in names_for.items() if name in names]
        method = get_method(name, options.operators or operator_counts[0])
        rows.append(
            [
                name,
                "any" if len(operator_counts) > 1 else operator_counts[0],
                method.order,
                method.real_order,
                "complex" if method.is_complex else "real",
                f"{method.n_flows} (N={method.n_operators})",
                f"{method.min_real_part:.3g}",
                method.source,
            ]
        )
    header = ["name", "N", "order", "real state", "kind", "flows", "least real part", "source"]
    print(text_table(header, rows))


def _choose(options: argparse.Namespace) -> None:
    _, problem, keywords = _problem_and_keywords(options)
    _print_device(problem)
    print(choose(problem, options.error, **keywords))


def _problem_and_keywords(options: argparse.Namespace) -> tuple[str, Problem, dict[str, Any]]:
    """The problem's name, the problem, and the keywords that `convergence` and `choose` share."""
    name, problem = _problem(options)
    keywords = {"methods": options.methods and _split_commas(options.methods), "norm": options.norm}
    keywords |= {"subsolver": options.subsolver, "tune_for": options.tune_for}
    if options.saves is not None:
        keywords["save_at"] = _even_times(problem, options.saves)[1:]
    return name, problem, keywords


def _problem(options: argparse.Namespace) -> tuple[str, Problem]:
    jax.config.update("jax_enable_x64", options.precision != "single")
    name, problem = _load_problem(options.problem)
    return name, _in_precision(problem, options.precision) if options.precision else problem


def _even_times(problem: Problem, saves: int) -> np.ndarray:
    """The start of the span, and so many more times up to its end."""
    return np.linspace(problem.t_span[0], problem.t_span[1], whole_number("--saves", saves) + 1)


def _record(options: argparse.Namespace) -> None:
    name, problem = _problem(options)
    path = options.store or pathlib.Path("results", f"{name}.zarr")
    names = "method", "steps", "dt", "rtol", "subsolver", "tune_for"
    keywords = {name: getattr(options, name) for name in names}
    keywords["jumps"] = options.jumps and _numbers("--jumps", options.jumps)
    keywords["key"] = None if options.seed is None else jax.random.key(options.seed)
    _print_device(problem)
    try:
        solution = record(problem, path, save_at=_even_times(problem, options.saves), **keywords)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("The same command goes on from the last save.") from None
    print(f"{solution.message}\n{path} holds {np.size(np.asarray(solution.ts))} saves.")


def _in_precision(problem: Problem, precision: str) -> Problem:
    """`problem` with its initial state cast to `precision`.

    The flag alone is not enough: the user's file may set `jax_enable_x64` or the state's dtype.
    """
    if precision == "double":
        jax.config.update("jax_enable_x64", True)
    y0 = jax.tree.map(lambda x: in_precision(x, _PRECISIONS[precision]), as_state(problem.y0))
    return dataclasses.replace(problem, y0=y0)


def _print_device(problem: Problem) -> None:
    precision = "double" if real_dtype(as_state(problem.y0)) == np.float64 else "single"
    print(f"Device: {jax.devices()[0].device_kind}, {precision} precision", flush=True)


def _study(options: argparse.Namespace) -> None:
    name, problem, keywords = _problem_and_keywords(options)
    keywords |= _step_control(options, name)
    options.output.mkdir(parents=True, exist_ok=True)
    csv_path = options.output / f"{name}.csv"
    _print_device(problem)
    finished: list[Study] = []  # The study so far, to print after an interrupt.

    def keep(study: Study) -> None:
        study.to_csv(csv_path)
        finished[:] = [study]

    try:
        study = convergence(problem, progress=True, on_run=keep, **keywords)
    except KeyboardInterrupt:
        print(*finished)
        raise KeyboardInterrupt(f"Finished rows are in {csv_path}." if finished else "") from None
    print(f"{study}\nWrote {csv_path}")
    _save_figures(study, options.output, name)


def _step_control(options: argparse.Namespace, name: str) -> dict[str, Sequence[float]]:
    """The keyword `rtol` or `steps` for a study of the problem called `name`."""
    if options.rtol:
        return {"rtol": _numbers("--rtol", options.rtol)}
    if options.steps:
        return {"steps": [whole_number("--steps", x) for x in _numbers("--steps", options.steps)]}
    return {"steps": [_COARSEST.get(name, 8) * 2**k for k in range(5)]}


def _split_commas(words: list[str]) -> list[str]:
    return [item for word in words for item in word.split(",") if item]


def _numbers(flag: str, words: list[str]) -> list[float]:
    try:
        return [float(item) for item in _split_commas(words)]
    except ValueError:
        raise ValueError(f"{flag} takes numbers, got {' '.join(words)!r}.") from None


def _load_problem(spec: str) -> tuple[str, Problem]:
    """The name and the problem that `spec` gives: a ready problem's name, or file.py:name."""
    file, colon, name = spec.rpartition(":")
    if not colon and not spec.endswith(".py"):
        name = known_name("problem", spec, problems.__all__)
        return name, getattr(problems, name)()
    if not colon or not pathlib.Path(file).is_file():
        raise ValueError(f"Expected an existing file.py:name, got {spec!r}.")
    sys.path.insert(0, str(pathlib.Path(file).parent))
    try:
        variables = runpy.run_path(file)
    except Exception as error:
        raise ValueError(f"{file} raised {type(error).__name__}: {error}") from error
    if name not in variables:
        raise ValueError(f"{file} does not define {name!r}.")
    problem = variables[name]() if callable(variables[name]) else variables[name]
    if not isinstance(problem, Problem):
        raise TypeError(f"{spec} must be a js.Problem or return one, got {type(problem).__name__}.")
    return name, problem


def _save_figures(study: Study, folder: pathlib.Path, name: str) -> None:
    try:
        pyplot = plots.pyplot()
    except ImportError as error:
        return _say(f"no figures were drawn. {error}")
    from matplotlib.figure import Figure

    pyplot.switch_backend("agg")
    figures: dict[str, Callable[[], Axes]] = {
        "convergence": study.plot,
        "work-precision": study.plot_work_precision,
    }
    if all(np.isfinite(counts).all() for counts in study.evaluations.values()):
        figures["evaluations"] = lambda: study.plot_work_precision(work="evaluations")
    for kind, plot in figures.items():
        path, figure = folder / f"{name}-{kind}.png", plot().figure
        assert isinstance(figure, Figure)  # The plots make their own, so it is no subfigure.
        figure.savefig(path, dpi=150)
        pyplot.close(figure)
        print(f"Wrote {path}")
