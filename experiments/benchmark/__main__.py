"""Run the benchmarks on the device that JAX finds, and print each ratio beside its target."""

import argparse
import csv
import sys

from ..output import start
from . import (
    adaptive,
    advice,
    batches,
    choice,
    devices,
    elements,
    events,
    first_calls,
    gpu,
    gradients,
    grids,
    long_runs,
    memory,
    races,
    rounding,
    scaling,
    sparse,
    spectral,
    steps,
    stiff,
)
from .measure import Row

SECTIONS = {
    "steps": steps.run,
    "scaling": scaling.run,
    "batches": batches.run,
    "gradients": gradients.run,
    "memory": memory.run,
    "first-calls": first_calls.run,
    "adaptive": adaptive.run,
    "rounding": rounding.run,
    "races": races.run,
    "advice": advice.run,
    "choice": choice.run,
    "sparse": sparse.run,
    "elements": elements.run,
    "spectral": spectral.run,
    "stiff": stiff.run,
    "events": events.run,
    "long-runs": long_runs.run,
    "gpu": gpu.run,
    "grids": grids.run,
    "devices": devices.run,
}

parser = argparse.ArgumentParser(prog="python -m experiments.benchmark")
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
options = start(__doc__, parser)
if unknown := set(options.sections) - set(SECTIONS):
    sys.exit(f"Unknown sections {sorted(unknown)}. Choose from {', '.join(SECTIONS)}.")

with open(options.output / "benchmark.csv", "w", newline="") as file:
    table = csv.writer(file)
    table.writerow(["section", *Row._fields, "verdict"])
    for section in options.sections or SECTIONS:
        print(f"\n{section}")
        for row in SECTIONS[section](options.output):
            print(row, flush=True)
            table.writerow([section, *row, row.verdict])
