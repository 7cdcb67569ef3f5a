"""The whole report of a study, in the language that its file's suffix names."""

import base64
import shlex
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

from capjax import __version__
from capjax.cli import settings
from capjax.cli.console import ShownNotes
from capjax.cli.files import warn_of_suffix
from capjax.cli.findings import Findings
from capjax.cli.records import as_json
from capjax.report.markup import MARKDOWN, html_page, latex_document
from capjax.report.summary import Summary, Table

_LANGUAGES = {
    ".txt": "text",
    ".json": "JSON",
    ".md": "Markdown",
    ".markdown": "Markdown",
    ".tex": "LaTeX",
    ".html": "HTML",
    ".htm": "HTML",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem }
h4 { font-size: 1.2rem; margin: 2.2rem 0 0.6rem; border-bottom: 1px solid #bbb }
table { display: block; overflow-x: auto; border-collapse: collapse; margin-bottom: 0.8rem;
  font-variant-numeric: tabular-nums }
th, td { padding: 0.15rem 0.6rem; vertical-align: top }
th { border-bottom: 1px solid #888; white-space: nowrap }
thead + tbody td + td, tbody:first-child td:first-child { white-space: nowrap }
tbody tr:nth-child(odd) { background: #f4f5f7 }
p:has(> i) { border-left: 3px solid #d98c1f; padding-left: 0.7rem }
figure { margin: 1.5rem 0; break-inside: avoid }
img { max-width: 100%; zoom: 0.667 }
"""


def language_of(args: Namespace) -> str:
    """Choose the report's language: JSON under --json, or else by its suffix, or else text."""
    named = _LANGUAGES.get(Path(args.output or "").suffix.lower(), "text")
    language = "JSON" if args.json else named
    if args.output:
        own = [suffix for suffix, name in _LANGUAGES.items() if name == language]
        rename = "End its name in .txt, .json, .md, .tex or .html"
        warn_of_suffix(args.output, language, own, "Leave out --json" if args.json else rename)
    return language


def written(
    study: Findings,
    args: Namespace,
    language: str,
    warnings: list[str],
    images: Mapping[str, bytes],
) -> str:
    """Write the report, with every warning as a note. `images` are PNG files by their subject."""
    shown = ShownNotes()
    summaries = list(map(shown.add, study.summaries()))
    if language == "JSON":
        return as_json(study, warnings, shown.notes)
    if others := shown.not_shown(warnings):
        summaries.insert(1, Summary("Warnings", [], others))
    title = "Population size" + ("" if args.file == "-" else f" from {Path(args.file).name}")
    origin = _origin(args)
    if language == "HTML":
        plots = ["<h4>Plots</h4>", *map(_figure, images, images.values())] if images else []
        parts = [*map(Summary.as_html, summaries), *plots, origin.as_html()]
        return html_page(title, _STYLE, parts)
    summaries.append(origin)
    if language == "LaTeX":
        return latex_document(title, map(Summary.as_latex, summaries))
    if language == "Markdown":
        return "\n\n".join([f"# {MARKDOWN.escaped(title)}", *map(Summary.as_markdown, summaries)])
    return "\n\n".join(map(Summary.as_text, summaries))


def _origin(args: Namespace) -> Summary:
    words = args.words
    for text in sorted(settings.conditions(args), key=len, reverse=True):
        words = [word.replace(text, settings.quotable(text, args)) for word in words]
    facts = {
        "Command": shlex.join(["capjax", *words]),
        "Version": __version__,
        "Rows of the file": "numbered as in a spreadsheet; in Python the first row of data is 0",
    }
    return Summary("How this report was made", [Table.of_facts("", facts)])


def _figure(shows: str, png: bytes) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<figure><img src="{source}" alt="The {shows} plot"></figure>'
