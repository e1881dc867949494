"""The code in the docs, docstrings and notebooks runs, and the docs agree with the package."""

import doctest
import importlib
import inspect
import pathlib
import re
import shutil

import jax
import jax.numpy as jnp
import nbclient
import nbformat
import pytest
from matplotlib import pyplot

import jaxsplit as js

pytestmark = pytest.mark.standard_promotion
ROOT = pathlib.Path(__file__).parents[1]
SOURCES = sorted((ROOT / "jaxsplit").rglob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
REFERENCE = ROOT / "docs" / "reference"
NOTEBOOKS = sorted((ROOT / "experiments" / "notebooks").glob("*.ipynb"))


def name(path):
    return path.name


def page_name(path):
    return path.relative_to(ROOT).as_posix().removeprefix("docs/")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def anchors(page):
    """Those of the headings, and of the names whose docstrings the site inserts."""
    text = page.read_text("utf-8")
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    slugs = {re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings}
    return slugs | set(re.findall(r"^::: (.*)", text, re.MULTILINE))


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


@pytest.mark.parametrize("path", [p for p in SOURCES if ">>>" in p.read_text("utf-8")], ids=name)
def test_docstrings(path):
    module = importlib.import_module(module_name(path))
    result = doctest.testmod(module, globs={"js": js, "jax": jax, "jnp": jnp})
    assert result.attempted and not result.failed


GUIDES = [pytest.param(x, marks=pytest.mark.exhaustive) for x in PAGES[1:] if blocks(x, "python")]


@pytest.mark.parametrize("page", [PAGES[0], *GUIDES], ids=page_name)
def test_pages_run_and_print_what_they_show(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {"__name__": "page"})
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert [shown for shown in blocks(page, "text") if shown not in printed] == []


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        # A member, such as Method.load, stands under its class.
        assert not anchor or ".".join(anchor.split(".")[:2]) in anchors(path), anchor


@pytest.mark.colab
@pytest.mark.exhaustive
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_notebooks_run_outside_the_checkout(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(shutil.copy(path, tmp_path), as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_catalogue_table_matches_the_code():
    expected = []
    for entry in js.list_methods():
        widths = [n for n in (3, 2) if entry in js.list_methods(n)]
        m = js.get_method(entry, widths[0])
        order = f"{m.order}" + f" ({m.real_order})" * (m.real_order > m.order)
        cells = [f"`{entry}`", "any" if len(widths) > 1 else widths[0], order]
        cells += [
            "complex" if m.is_complex else "real",
            m.n_flows,
            f"{m.min_real_part:.2g}",
            m.source,
        ]
        expected.append("| " + " | ".join(map(str, cells)) + " |")
    assert "\n".join(expected) + "\n\n" in (REFERENCE / "catalogue.md").read_text("utf-8")


def test_the_reference_lists_the_whole_surface():
    listed = set().union(*map(anchors, REFERENCE.glob("*.md")))
    assert {f"jaxsplit.{x}" for x in js.__all__} <= listed
    problems = (REFERENCE / "problems.md").read_text("utf-8")
    assert set(re.findall(r"^\| `(\w+)`", problems, re.MULTILINE)) == set(js.problems.__all__)
    solving = (REFERENCE / "solving.md").read_text("utf-8")
    assert re.findall(r"^\| `([A-Z_]+)`", solving, re.MULTILINE) == [x.name for x in js.Status]


@pytest.mark.parametrize("public", [x for x in js.__all__ if "Args:" in getattr(js, x).__doc__])
def test_a_docstring_lists_only_arguments_that_exist(public):
    function = getattr(js, public)
    section = re.search(r"^Args:\n((?:    .*\n?)+)", inspect.getdoc(function), re.MULTILINE)[1]
    listed = ", ".join(re.findall(r"^    (\w[\w, ]*):", section, re.MULTILINE)).split(", ")
    assert set(listed) <= set(inspect.signature(function).parameters)


def test_the_architecture_names_what_exists():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| \d+ \| (`.*?`) \| (`[\w/]+\.py`.*?) \|", text, re.MULTILINE)
    assert len(rows) == 10
    for functions, files in rows:
        code = "".join((ROOT / "jaxsplit" / x).read_text("utf-8") for x in files.split("`")[1::2])
        for word in ".".join(functions.split("`")[1::2]).split("."):
            assert re.search(rf"(def|class) {word}\b", code), word
