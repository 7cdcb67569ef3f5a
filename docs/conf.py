"""Settings of the manual's site. Build it with `sphinx-build -W docs build/site`."""

import inspect
import re
from typing import Any

import capjax

project = "capjax"
release = capjax.__version__
copyright = "2026, the capjax authors"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only: a quotation mark in a docstring is one to type.
highlight_language = "none"

html_theme = "furo"
html_title = f"capjax {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False

default_role = "literal"  # Docstrings put code in single backticks.
add_module_names = False
toc_object_entries_show_parents = "hide"
python_use_unqualified_type_names = True
napoleon_numpy_docstring = False
napoleon_use_ivar = True
autodoc_default_options = {
    "members": True,
    "inherited-members": "object, tuple, str, BaseException",
}

# A class of capjax that a public call returns, and that has no entry, is then an error.
nitpicky = True
nitpick_ignore_regex = [("py:.*", r"(?!capjax\.).*"), ("py:class", r".*\.[A-Z]")]  # Type variables.


def _signature(
    app: Any, what: str, name: str, thing: Any, options: Any, given: str | None, returned: Any
) -> tuple[str, str | None] | None:
    """Arguments go without their types, which the text gives in words. Results are never built."""
    if what == "class" and thing not in (capjax.Control, capjax.Link):
        return "", None
    if what not in ("class", "function", "method"):
        return None
    full = inspect.signature(thing)
    plain = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    is_simple = (
        returned and what != "class" and not re.search(r"Any|jaxtyping|Modifiable", returned)
    )
    return str(inspect.Signature(plain)), returned if is_simple else ""


def _untyped(app: Any, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Napoleon takes what comes before the first colon of a value's docstring for its type."""
    if what in ("property", "data", "attribute") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def _skip(app: Any, what: str, name: str, thing: Any, skip: bool, options: Any) -> bool:
    """A named tuple's fields are described in its own docstring."""
    return skip or (inspect.getdoc(thing) or "").startswith("Alias for field")


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-process-docstring", _untyped, priority=400)  # Before napoleon.
    app.connect("autodoc-skip-member", _skip)
