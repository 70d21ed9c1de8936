import inspect
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

from numpydoc.validate import validate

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


def test_an_editor_can_complete_every_call():
    for name, value in public():
        if inspect.isfunction(function := getattr(value, "fget", value)):
            signature = inspect.signature(function)
            assert signature.return_annotation not in (Any, signature.empty), name
            for p in signature.parameters.values():
                assert p.annotation is not Any, (name, p.name)
                assert p.kind != p.VAR_KEYWORD, (name, p.name)


def test_every_function_has_an_example():
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    code = "".join(re.findall(r"^```python\n(.*?)^```", pages, re.S | re.M))
    code += "".join(file.read_text(encoding="utf-8") for file in ROOT.glob("vignettes/*.py"))
    for name, value in public():
        if inspect.isfunction(value) and not name.endswith("to_list"):  # maketables calls that
            assert ">>>" in value.__doc__ or f".{name.split('.')[-1]}(" in code, name


def is_listed(name, page):
    """Whether the reference has a page for this name, or for its class."""
    short, listed = name.removeprefix("dyadreg."), re.findall(r"^   ([\w.]+)$", page, re.M)
    return short in listed or short.rpartition(".")[0] in listed or f"`{name}`" in page


def test_everything_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name, value in public():
        assert inspect.getdoc(value), name
        assert inspect.ismodule(value) or is_listed(name, page), name
        for argument in inspect.signature(value).parameters if inspect.isfunction(value) else ():
            assert argument == "self" or argument in value.__doc__, (name, argument)


def test_a_reference_page_stands_alone():
    for name, value in public():
        assert not re.search(r"As in\b|Likewise|^ *\{\w+\}", inspect.getdoc(value), re.M), name


def test_parameters_and_returns_are_documented():
    for name, value in public():
        if inspect.isfunction(value):
            codes = {code for code, _ in validate(name)["errors"]}
            assert not codes & {"PR01", "PR02", "RT01"}, name


def test_filling_in_survives_stripped_docstrings():
    code = (
        "import runpy\n"
        "fill = runpy.run_path('dyadreg/results/docstrings.py')['fill_docstring']\n"
        "def function(): '{alpha}'\n"
        "raise SystemExit(fill(function) is not function or function.__doc__ is not None)"
    )
    subprocess.run([sys.executable, "-OO", "-c", code], cwd=ROOT, check=True)


def test_an_argument_has_one_default():
    defaults = defaultdict(set)
    for _, value in public():
        for p in inspect.signature(value).parameters.values() if inspect.isfunction(value) else ():
            if p.default is not p.empty:
                defaults[p.name].add(p.default)
    # Test statistics are shown with fewer digits than coefficients. A table's notes may be the
    # user's own sentences, and a plot's are only on or off. A placebo's draws are whole data sets,
    # and `by` names a clustering or a column. Only a model can tell its network from the ids.
    several = {name for name, values in defaults.items() if len(values) > 1}
    assert several == {"digits", "notes", "draws", "by", "network"}
    assert defaults["draws"] == {100_000, 20}
