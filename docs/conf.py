"""The site: `pip install ".[docs]" && sphinx-build -W docs build/html`."""

import os
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import dyadreg

HERE = Path(__file__).parent
project, version, release = "dyadreg", dyadreg.__version__, dyadreg.__version__
author = copyright = "the dyadreg developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["conf.py", "_templates"]
templates_path = ["_templates"]
default_role = "py:obj"

myst_heading_anchors = 3
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 600, True
nb_execution_in_temp = nb_merge_streams = True
nb_output_stderr = "remove"  # warnings name local files, and summaries repeat them
os.environ.pop("MPLBACKEND", None)  # so that the notebooks show their figures
# Without the trade data a vignette simulates it, so that the build never downloads anything.
os.environ["DYADREG_DATA"] = str(Path(os.environ.get("DYADREG_DATA") or HERE).resolve())

autodoc_typehints = "signature"
autodoc_member_order = "groupwise"
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False
maximum_signature_line_length = 90

html_theme, html_title = "pydata_sphinx_theme", f"dyadreg {version}"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_show_sourcelink = html_copy_source = False
html_sidebars: dict[str, list[str]] = {"replication": []}  # it has no pages under it
html_context = {"default_mode": "light"}
html_theme_options = {
    "navbar_end": ["navbar-icon-links"],
    "secondary_sidebar_items": ["page-toc"],
    "footer_start": ["copyright"],
    "footer_end": [],
}


def _gather(app: Sphinx, config: object) -> None:
    """Sphinx reads only what lies under its own folder."""
    shutil.rmtree(HERE / "vignettes", ignore_errors=True)
    shutil.copytree(
        HERE.parent / "vignettes", HERE / "vignettes", ignore=shutil.ignore_patterns("_*")
    )
    shutil.copy2(HERE.parent / "CHANGELOG.md", HERE / "vignettes" / "changelog.md")


def _relink(app: Sphinx, name: str, source: list[str]) -> None:
    """The pages link as the repository is laid out."""
    if name == "index":
        readme = (HERE.parent / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
        readme = readme.replace("](CHANGELOG.md", "](../CHANGELOG.md")
        source[0] = readme + source[0].partition("-->")[2]
    for there, here in (
        ("../README.md", "index.md"),
        ("../vignettes/", "vignettes/"),
        ("../CHANGELOG.md", "vignettes/changelog.md"),
    ):
        source[0] = source[0].replace(f"]({there}", f"]({here}")


def setup(app: Sphinx) -> None:
    app.connect("config-inited", _gather)
    app.connect("source-read", _relink)
