import ast
import inspect
import re
from collections import defaultdict
from pathlib import Path

import dyadreg

ROOT = Path(__file__).parent.parent


def public():
    for module in (dyadreg, dyadreg.datasets, dyadreg.simulate):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}", value
            if inspect.isclass(value) and not issubclass(value, str | BaseException):
                for member in (m for m in dir(value) if m[0] != "_"):
                    yield f"{module.__name__}.{name}.{member}", getattr(value, member)


def describe(name, value):
    if not inspect.isfunction(value):
        return name
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()
    ]
    return f"{name}{inspect.Signature(parameters)}"


def test_names_and_signatures_are_pinned():
    pinned = (ROOT / "tests" / "data" / "public_api.txt").read_text().splitlines()
    assert [describe(*item) for item in public()] == pinned


def test_everything_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name, value in public():
        assert inspect.getdoc(value), name
        assert inspect.ismodule(value) or re.search(rf"[`.]{name.split('.')[-1]}[`(]", page), name
        for argument in inspect.signature(value).parameters if inspect.isfunction(value) else ():
            assert argument == "self" or argument in value.__doc__, (name, argument)


def test_an_argument_has_one_default():
    defaults = defaultdict(set)
    for _, value in public():
        for p in inspect.signature(value).parameters.values() if inspect.isfunction(value) else ():
            if p.default is not p.empty:
                defaults[p.name].add(p.default)
    # Test statistics are shown with fewer digits than coefficients.
    assert [name for name, values in defaults.items() if len(values) > 1] == ["digits"]


def test_imports_run_one_way():
    order = "_version arrays errors runtime datasets design estimators fitting inference"
    order = f"{order} storage report results models simulate __init__".split()
    for file in (ROOT / "dyadreg").rglob("*.py"):
        own = file.relative_to(ROOT / "dyadreg").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            for top, *rest in (name.split(".") for name in names):
                assert (own, top) != ("estimators", "pandas"), file
                assert top != "numba" or file.parent.name == "kernels", file
                if top == "dyadreg":
                    assert order.index(rest[0]) <= order.index(own), (file, rest[0])
