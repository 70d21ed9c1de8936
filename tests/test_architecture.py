"""What docs/architecture.md says of the source."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "dyadreg"
LAYERS = [
    "_version",
    "arrays",
    "errors",
    "vocabulary",
    "runtime",
    "datasets",
    "design",
    "estimators",
    "fitting",
    "elasticities",
    "inference",
    "storage",
    "report",
    "results",
    "models",
    "simulate",
    "__init__",
]
TREES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(file.read_bytes())
    for file in PACKAGE.rglob("*.py")
}


def imports_of(module):
    """The full name of everything that a module imports, inside its functions too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports_in(package):
    for module in TREES:
        if module.startswith(package):
            yield from ((module, name) for name in imports_of(module))


def test_imports_run_one_way():
    for module, name in imports_in("dyadreg"):
        if name.startswith("dyadreg."):
            assert LAYERS.index(name.split(".")[1]) <= LAYERS.index(module.split(".")[1]), module


def test_no_import_circle():
    needs = {module: set() for module in TREES}
    for module, name in imports_in("dyadreg"):
        needs[module] |= {name, name.rpartition(".")[0]} & TREES.keys()
    assert len(list(TopologicalSorter(needs).static_order())) == len(TREES)


def test_estimators_use_no_pandas():
    for module, name in imports_in("dyadreg.estimators"):
        assert not name.startswith("pandas"), module


def test_only_kernels_use_numba():
    for module, name in imports_in("dyadreg"):
        assert not name.startswith("numba") or "kernels" in module.split(".")[-2:], module


def test_data_is_read_without_the_formula():
    """`design/formula/` imports `design/data/`, so code that needs both belongs a level up."""
    for module, name in imports_in("dyadreg.design.data"):
        if name.startswith("dyadreg.design"):
            assert name.startswith(("dyadreg.design.data.", "dyadreg.design.network.")), module


def test_reports_see_only_views():
    """No table, plot, summary or adapter can reach a fit, the data or any statistics."""
    allowed = ("arrays", "errors", "vocabulary", "report", "runtime.files")
    for module, name in imports_in("dyadreg.report"):
        top, _, rest = name.partition(".")
        assert top not in ("scipy", "statsmodels"), module
        assert top != "dyadreg" or rest.startswith(allowed), (module, name)


def test_reports_ask_an_estimand_and_do_not_test_its_class():
    kinds = "Coefficients", "AverageEffects", "Elasticities", "Difference"
    for module, name in imports_in("dyadreg.report"):
        assert name.rpartition(".")[2] not in kinds, module
