"""Write docs/api.md from the docstrings of the public names."""

import functools
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import capjax as cj

PAGE = Path(__file__).with_name("api.md")


def signature(function: Any) -> str:
    """The call signature, without annotations or `self`."""
    full = inspect.signature(function)
    shown = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in full.parameters.items()
        if name != "self" and not name.startswith("_")
    ]
    return str(full.replace(parameters=shown, return_annotation=full.empty))


def prose(thing: Any) -> str:
    """A docstring as Markdown. Examples are left to `help`."""
    text = re.split(r"^>>> ", inspect.getdoc(thing) or "", flags=re.M)[0]

    def as_list(section: re.Match[str]) -> str:
        entries = re.sub(r"\n {8,}", " ", section[1])
        return re.sub(r"^ {4}([*\w, ]+):", r"- `\1`:", entries, flags=re.M)

    return re.sub(r"^(?:Args|Attributes):\n((?: {4}.*\n?)+)", as_list, text, flags=re.M).strip()


def members(cls: type) -> Iterator[str]:
    """A line for each public method and property, unless a public base class lists it."""
    public = [base for base in cls.__mro__[1:] if base.__name__ in cj.__all__]
    if public:
        yield f"It also has the members of `{public[0].__name__}`.\n"
    for name in sorted(n for n in dir(cls) if not n.startswith("_")):
        member = inspect.getattr_static(cls, name)
        if any(inspect.getattr_static(base, name, None) is member for base in public):
            continue
        if inspect.isfunction(member) and member.__module__.startswith("capjax"):
            yield f"- `{name}{signature(member)}`: " + _indented(prose(member))
        elif isinstance(member, property | functools.cached_property):
            yield f"- `{name}`: " + _indented(prose(getattr(cls, name)))


def _indented(text: str) -> str:
    return re.sub(r"\n(?=.)", "\n  ", text)


def entries(name: str, thing: Any) -> Iterator[tuple[str, str]]:
    """The section and the text for a public name, or for each name in a public module."""
    if inspect.ismodule(thing):
        for inner in thing.__all__:
            if inner not in cj.__all__:
                yield from entries(f"{name}.{inner}", getattr(thing, inner))
    elif isinstance(thing, cj.Distribution):
        yield "Distributions", f"### `{name}`\n\nLinks: `{thing!r}`. {prose(thing)}"
    elif inspect.isclass(thing):
        body = "\n".join(members(thing))
        yield "Classes", f"### `{name}`\n\n{prose(thing)}\n\n{body}".strip()
    else:
        yield "Functions", f"### `{name}`\n\n```py\n{name}{signature(thing)}\n```\n\n{prose(thing)}"


def page() -> str:
    """The whole reference."""
    found = [entry for name in cj.__all__ for entry in entries(name, getattr(cj, name))]
    parts = ["# API reference", "Written from the docstrings; `help(cj.name)` adds their examples."]
    for section in ("Functions", "Distributions", "Classes"):
        parts += [f"## {section}", *(text for where, text in found if where == section)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
