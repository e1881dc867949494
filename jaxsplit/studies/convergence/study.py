"""The result of a convergence study."""

import csv
import dataclasses
import html
import io
import os
import pathlib
import textwrap
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._checks import known_name
from ..._display import html_table, text_table
from ..._jax.types import PyTree
from . import curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOW_ORDER_CAUSES = (
    "The usual causes are: boundary values, or a reaction that does not vanish at a Dirichlet "
    "boundary (give the values to js.Linear as its source, and wrap the reaction in js.balanced, "
    "which reaches order 3); a stiff term, or steps that are still too long; a jump or kink in "
    "time (pass jumps=), in an operator or in y0; and a sub-solver or js.Exact flow that is not "
    "accurate enough. In single precision, rounding may be to blame too."
)


class Run(NamedTuple):
    """One solve of a study, and one row of its CSV file."""

    method: str
    steps: int
    dt: float  # The mean step, if steps are adaptive.
    rtol: float  # NaN for fixed steps.
    error: float
    seconds: float
    note: str  # Why the run is left out of the fit, or "".
    expected_order: int  # 0 if none is claimed, as with noise.
    observed_order: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """What `convergence` returns. It prints as a table, with a remark if an order is low.

    Attributes:
        runs: One named tuple for each solve, with the columns of the CSV file.
        norm: The name of the norm.
        reference: The values that errors are measured against.
        reference_error: An estimate of the error of `reference`, or NaN if it was given.
        reference_solver: The name of the solver that computed `reference`, or "given".
        evaluations: By method, an array with a row for each run and a column for each operator:
            the calls of its field, or its flows if it needs no sub-solver. Rejected steps count,
            but not Jacobians, or the steps that saves, jumps, stops and audits add. It is NaN for
            an adaptive sub-solver, or an implicit one of Diffrax's.
    """

    runs: tuple[Run, ...]
    norm: str
    reference: PyTree
    reference_error: float
    reference_solver: str = "given"
    evaluations: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """By method, the error of each run. It is NaN for a solve that failed."""
        return self._column("error")

    @property
    def seconds(self) -> dict[str, np.ndarray]:
        """By method, the best of 2 to 7 times of each run on its own, without compilation."""
        return self._column("seconds")

    @property
    def steps(self) -> dict[str, np.ndarray]:
        """By method, the steps of each run."""
        return self._column("steps")

    @property
    def orders(self) -> dict[str, float]:
        """By method, the order fitted on the asymptotic range, or NaN if there is none."""
        return {run.method: run.observed_order for run in self.runs}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Error against step size, with reference slopes. Takes and returns Matplotlib axes."""
        return curves.convergence(self._by_method(), self.norm, ax)

    def plot_work_precision(self, ax: "Axes | None" = None, *, work: str = "seconds") -> "Axes":
        """Error against "seconds", or the "evaluations" of all operators together.

        Takes and returns Matplotlib axes.
        """
        timed = known_name("work", work, ["seconds", "evaluations"]) == "seconds"
        costs = self.seconds if timed else {k: x.sum(axis=1) for k, x in self.evaluations.items()}
        if timed and all(np.isnan(x).all() for x in costs.values()):
            raise ValueError(
                "This study has no times. Run convergence with timing=True, or plot with "
                "work='evaluations'."
            )
        if not timed and (
            unknown := [k for k in self.orders if np.isnan(costs.get(k, np.nan)).all()]
        ):
            raise ValueError(
                f"The evaluations of {unknown[0]} are unknown, as with an implicit or adaptive "
                "sub-solver. Plot with work='seconds'."
            )
        label = "time of one solve (s)" if timed else "evaluations of all operators"
        return curves.work_precision(self._by_method(), costs, label, self.norm, ax)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row for each run. An earlier file is replaced whole or not at all.

        A name that does not start with a letter gets a leading apostrophe, so that it stays text.
        """
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(Run._fields)
        for run in self.runs:
            # A spreadsheet would run "=1+1" as a formula and read "1-2" as a date.
            name = run.method if run.method[:1].isalpha() else f"'{run.method}"
            writer.writerow([name, *("" if x != x else x for x in run[1:])])
        content, target = text.getvalue(), pathlib.Path(path)
        if not target.parent.is_dir():
            raise FileNotFoundError(f"Cannot write {target}: there is no folder {target.parent}.")
        draft = target.with_name(f".{target.name}.{os.getpid()}")
        try:
            draft.write_bytes(content.encode("ascii" if content.isascii() else "utf-8-sig"))
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def _by_method(self) -> dict[str, list[Run]]:
        return {name: [run for run in self.runs if run.method == name] for name in self.orders}

    def _column(self, field: str) -> dict[str, np.ndarray]:
        groups = self._by_method().items()
        return {name: np.array([getattr(run, field) for run in runs]) for name, runs in groups}

    def _summary(self) -> tuple[str, list[str], list[list[object]]]:
        """The caption, header and rows of the printed table."""

        def number(x: float, style: str) -> str:
            return "-" if np.isnan(x) else format(x, style)

        computed = f"{self.reference_solver}, with its own error about {self.reference_error:.1e}"
        origin = computed if self.reference_error >= 0 else "given"
        caption = f"Norm: {self.norm}. Reference: {origin}."
        header = ["method", "order (expected)", "rtol", "steps", "error", "seconds", "left out"]
        rows: list[list[object]] = []
        for name, runs in self._by_method().items():
            expected = runs[0].expected_order or "-"
            first_cells = [name, f"{number(runs[0].observed_order, '.2f')} ({expected})"]
            for run in runs:
                figures = number(run.error, ".3e"), number(run.seconds, ".2e")
                rows.append([*first_cells, number(run.rtol, "g"), run.steps, *figures, run.note])
                first_cells = ["", ""]
        if all(np.isnan(run.rtol) for run in self.runs):
            header, rows = header[:2] + header[3:], [row[:2] + row[3:] for row in rows]
        return caption, header, rows

    def _remarks(self) -> list[str]:
        low = [
            f"{name} ({run.observed_order:.1f}, not {run.expected_order})"
            for name, (run, *_) in self._by_method().items()
            if run.expected_order
            and run.observed_order < run.expected_order - max(0.5, 0.15 * run.expected_order)
        ]
        remark = f"The order is well below the method's for {', '.join(low)}. {_LOW_ORDER_CAUSES}"
        return [remark] if low else []

    def __repr__(self) -> str:
        caption, header, rows = self._summary()
        remarks = (textwrap.fill(remark, 100) for remark in self._remarks())
        return "\n".join([caption, text_table(header, rows), *remarks])

    def _repr_html_(self) -> str:
        remarks = (f"<p>{html.escape(remark)}</p>" for remark in self._remarks())
        return html_table(*self._summary()) + "".join(remarks)
