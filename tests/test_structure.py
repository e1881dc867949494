"""Rules on the source as a whole: who may import whom, and who may touch JAX's unstable parts."""

import ast
import graphlib
import pathlib
import re

import pytest

ROOT = pathlib.Path(__file__).parents[1]
SOURCES = sorted((ROOT / "jaxsplit").rglob("*.py"))
BELOW = {
    "_jax": set(),
    "jaxprs": set(),
    "staging": {"jaxprs"},
    "methods": set(),
    "numerics": {"jaxprs", "staging"},
    "operators": {"jaxprs", "staging", "numerics"},
    "solver": {"jaxprs", "staging", "numerics", "methods", "operators"},
    "problems": {"operators", "solver"},
    "studies": {"jaxprs", "staging", "numerics", "methods", "operators", "solver"},
}


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in SOURCES}


def imports(package, source):
    """The modules of ours that `source` imports anywhere: in functions and for type checks too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            module = ".".join([*base, *filter(None, [node.module])])
            names = (f"{module}.{alias.name}" for alias in node.names)
            yield from (x if x in MODULES else module for x in names if module in MODULES)


GRAPH = {
    name: set(imports(path.relative_to(ROOT).parts[:-1], path.read_text("utf-8")))
    for name, path in MODULES.items()
}


def test_imports_are_found_wherever_they_stand():
    source = "if TYPE_CHECKING:\n from . import plan\ndef f():\n from .._status import Status"
    assert set(imports(("jaxsplit", "solver"), source)) == {
        "jaxsplit.solver.plan",
        "jaxsplit._status",
    }


def test_no_files_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(SOURCES)


@pytest.mark.parametrize("package", BELOW)
def test_packages_import_one_way(package):
    for name in (x for x in MODULES if x.startswith(f"jaxsplit.{package}.")):
        for target in GRAPH[name]:
            _, other, *module = target.split(".")
            assert other in BELOW[package] | {package} or other.startswith("_"), (name, target)
            assert (package, other) != ("studies", "solver") or not module, "use solver/__init__.py"


def test_controllers_and_loops_know_only_the_scheme_protocol():
    parts = "fixed", "adaptive", "events", "adjoints", "loop", "integration"
    for name in (x for x in MODULES if x.startswith(tuple(f"jaxsplit.solver.{p}" for p in parts))):
        assert not [x for x in GRAPH[name] if ".splitting" in x or ".methods" in x], name


def test_one_package_touches_the_unstable_parts_of_jax():
    unstable = re.compile(r"jax\.(core|extend|interpreters|custom_derivatives|config\.values)\b")
    texts = {name: path.read_text("utf-8") for name, path in MODULES.items()}
    users = [
        name for name, text in texts.items() if unstable.search(text) or "__version_info__" in text
    ]
    assert users and all(name.startswith("jaxsplit._jax.unstable") for name in users)
    assert not [name for name, text in texts.items() if "jax._src" in text]


def test_few_annotations_say_any():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    given = (getattr(node, "annotation", None) or getattr(node, "returns", None) for node in nodes)
    annotations = [ast.unparse(x) for x in given if x]
    assert sum(bool(re.search(r"\bAny\b", x)) for x in annotations) <= 0.05 * len(annotations)
