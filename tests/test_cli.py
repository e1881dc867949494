import csv
import signal
import subprocess
import sys
import time

import pytest

import jaxsplit as js
from jaxsplit.cli import main

OWN = """
import jax.numpy as jnp
import jaxsplit as js
problem = js.Problem([lambda t, y, a: -y, lambda t, y, a: jnp.cos(t)], (0, 1), 0.0)
number = 3
"""
COMMAND = [sys.executable, "-m", "jaxsplit", "study"]


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    return str(tmp_path / "own.py")


def rows(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def test_methods(capsys):
    assert main(["methods", "--order", "3", "--no-complex"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]]
    assert names == js.list_methods(order=3, complex=False)


def test_exponential_methods_on_the_command_line(capsys):
    assert main(["methods", "--order", "8"]) == 0 and "adams" not in capsys.readouterr().out
    assert main(["methods", "--order", "8", "--exponential"]) == 0
    assert "exponential-adams-8" in capsys.readouterr().out


def test_sums_on_the_command_line(tmp_path, capsys):
    assert main(["methods", "--order", "10", "--sums"]) == 0
    assert "extrapolated-10  any" in capsys.readouterr().out
    assert main(["study", "kepler", "--methods", "extrapolated-4", "--output", str(tmp_path)]) == 0
    assert rows(tmp_path / "kepler.csv")[0]["expected_order"] == "4"


def test_a_study_of_a_ready_problem(tmp_path, capsys):
    assert main(["study", "kepler", "--methods", "strang", "--output", str(tmp_path)]) == 0
    assert "Device: cpu, double" in capsys.readouterr().out
    assert float(rows(tmp_path / "kepler.csv")[0]["observed_order"]) == pytest.approx(2, abs=0.2)
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_choose(own, capsys):
    assert main(["choose", f"{own}:problem", "--error", "1e-4", "--methods", "strang"]) == 0
    _, verdict, _, *ranking = capsys.readouterr().out.splitlines()
    assert 5e-5 < float(verdict.split("an error of ")[1].split()[0]) <= 1e-4 and len(ranking) == 2
    assert main(["choose", "kepler", "--error", "-1"]) == 1
    assert "error must be positive" in capsys.readouterr().err


@pytest.mark.exhaustive
def test_a_users_file_in_single_precision(own, tmp_path):
    flags = [
        "--methods",
        "cstrang3",
        "--steps",
        "2,4",
        "999",
        "--precision",
        "single",
        "--saves",
        "2",
    ]
    subprocess.run([*COMMAND, f"{own}:problem", *flags, "--output", tmp_path], check=True)
    assert [row["note"] for row in rows(tmp_path / "problem.csv")][::2] == ["", "rounding"]


@pytest.mark.parametrize(
    ("y0", "flags", "precision"),
    [
        ("0.0", ["--precision", "single"], "single"),
        ("jnp.float32(0)", ["--precision", "double"], "double"),
        ("jnp.float32(0)", [], "single"),
    ],
)
def test_the_precision_that_is_named_is_used(tmp_path, capsys, y0, flags, precision):
    text = 'import jax; jax.config.update("jax_enable_x64", True)' + OWN.replace("0.0", y0)
    (tmp_path / "own.py").write_text(text)
    run = ["--methods", "strang", "--steps", "20000", "--output", str(tmp_path), *flags]
    assert main(["study", f"{tmp_path / 'own.py'}:problem", *run]) == 0
    assert f"{precision} precision" in capsys.readouterr().out
    assert (float(rows(tmp_path / "problem.csv")[0]["error"]) < 1e-9) == (precision == "double")


@pytest.mark.exhaustive
def test_finished_rows_survive_ctrl_c(own, tmp_path):
    flags = ["--methods", "strang", "--steps", "8", *["5000000"] * 200, "--output", tmp_path]
    with subprocess.Popen(
        [*COMMAND, f"{own}:problem", *flags],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not (tmp_path / "problem.csv").exists():
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert b"Finished rows are in" in process.communicate(timeout=60)[1]
    assert process.returncode == 130 and rows(tmp_path / "problem.csv")[0]["steps"] == "8"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["keplr"], "Did you mean 'kepler'"),
        (["missing.py:x"], "existing file.py:name"),
        (["{}:other"], "does not define 'other'"),
        (["{}:number"], "must be a js.Problem"),
        (["kepler", "--methods", "strong"], "Did you mean 'strang'"),
        (["kepler", "--steps", "0"], "--steps must be a whole number"),
        (["kepler", "--steps", "x"], "takes numbers"),
        (["kepler", "--output", "{}"], "own.py"),
        (["kepler", "--precision", "half"], "invalid choice"),
    ],
)
def test_a_mistake_gives_one_line(arguments, message, own, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as ending:
        sys.exit(main(["study", *(word.format(own) for word in arguments)]))
    (line,) = capsys.readouterr().err.splitlines()
    assert ending.value.code and message in line


NOISY = """
import warnings
class Deprecated(UserWarning, DeprecationWarning): pass
warnings.warn_explicit("'oneOf' deprecated", Deprecated, "fonts.py", 1, "matplotlib.fonts")
warnings.warn("from the model")
"""


@pytest.mark.colab
@pytest.mark.filterwarnings("always")
def test_only_our_own_warnings_go_under_our_name(tmp_path, capsys):
    (tmp_path / "own.py").write_text(NOISY + OWN)
    flags = ["--methods", "strang", "--subsolver", "euler", "--steps", "8", "16"]
    assert main(["study", f"{tmp_path}/own.py:problem", *flags, "--output", str(tmp_path)]) == 0
    printed = capsys.readouterr().err
    ours = [line for line in printed.splitlines() if "jaxsplit: " in line]
    assert ours and all("jaxsplit: warning: The sub-solver" in line for line in ours)
    assert "own.py:5: UserWarning: from the model" in printed and "deprecated" not in printed
