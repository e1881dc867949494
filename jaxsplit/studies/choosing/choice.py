"""The result of `choose`."""

import dataclasses
from typing import Any

import numpy as np

from ..._display import html_table, text_table
from ...methods.method import Method
from .trial import Trial


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Choice:
    """What `choose` returns. It prints as a ranking.

    Attributes:
        method, steps: The fastest method that was found, and its number of steps.
        error, seconds: The measured error of that solve, and the time of its compiled program.
        options: The keywords with which `problem.solve` runs it.
        ranking: All that was tried, fastest first. Each has a `method`, `steps`, `error` and
            `seconds`, and a `note` that says why it was dropped. It was "too slow" if it would take
            2.5 times as long as the fastest, or over 2 s before any had reached the error.
            It was "unstable" if it still blew up at that cost, and "stalled" if it reached
            rounding or the reference's error. It "does not apply" if it was refused.
    """

    method: Method
    steps: int
    error: float
    seconds: float
    options: dict[str, Any]
    ranking: tuple[Trial, ...]

    def _summary(self) -> tuple[str, list[str], list[list[object]]]:
        caption = (
            f"{self.method.name} reaches an error of {self.error:.2e} with {self.steps} steps, "
            f"in {self.seconds:.2e} s."
        )
        rows: list[list[object]] = []
        for trial in self.ranking:
            ratio = "" if trial.note else f"{trial.seconds / self.seconds:.2f}"
            figures = trial.steps, f"{trial.error:.2e}", f"{trial.seconds:.2e}"
            shown = figures if np.isfinite(trial.error) else ("-",) * 3
            rows.append([trial.method.name, *shown, ratio, trial.note])
        return caption, ["method", "steps", "error", "seconds", "relative", "dropped"], rows

    def __repr__(self) -> str:
        caption, header, rows = self._summary()
        return f"{caption}\n{text_table(header, rows)}"

    def _repr_html_(self) -> str:
        return html_table(*self._summary())
