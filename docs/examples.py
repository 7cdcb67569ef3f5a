"""Run the manual's examples, and write what they print and draw into its pages.

    python docs/examples.py [PAGE ...]

The `python` blocks of a page run in order, and what each prints or warns goes into a `text` block
below it. An image that comes next is the figure that it drew. An `sh` block runs if it has such a
`text` block, and a `py` block never does. So the pages are complete without the site, and the tests
check that they are current.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from capjax.cli import main

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
EXAMPLE = re.compile(
    r"^(?P<block>```(?P<language>python|sh)\n(?P<code>(?s:.*?))^```\n)"
    r"(?P<output>\n```text\n(?s:.*?)^```\n)?"
    r"(?P<image>\n!\[[^]]*\]\((?P<file>.*)\)\n)?",
    re.MULTILINE,
)


def refreshed(page: Path, *, save_figures: bool = False) -> str:
    """The page's text, with the output of a new run."""
    names: dict[str, Any] = {"__name__": "example"}

    def run(example: re.Match[str]) -> str:
        if example["language"] == "sh" and not example["output"]:
            return example[0]
        printed = _printed(example, names)
        if example["image"]:
            figure = plt.figure(plt.get_fignums()[-1])
            if save_figures:
                figure.savefig(page.parent / example["file"], dpi=100, metadata={"Software": None})
        plt.close("all")
        output = f"\n```text\n{printed}\n```\n" if printed else ""
        return example["block"] + output + (example["image"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copy(DOCS / "outreach.csv", folder)
        return EXAMPLE.sub(run, page.read_text("utf-8"))


def _printed(example: re.Match[str], names: dict[str, Any]) -> str:
    def show(message: Warning | str, category: type[Warning], *_: Any) -> None:
        print(textwrap.fill(f"{category.__name__}: {message}", 88))

    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()) as out:
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        if example["language"] == "python":
            exec(compile(example["code"], "example", "exec"), names)
        else:
            with contextlib.redirect_stderr(out):
                main([*shlex.split(example["code"])[1:], "--no-cache"])
    return "\n".join(line.rstrip() for line in out.getvalue().strip("\n").splitlines())


if __name__ == "__main__":
    plt.switch_backend("agg")
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        path.write_text(refreshed(path, save_figures=True), "utf-8")
