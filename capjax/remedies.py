"""What a message tells the user to type, spelled for Python or for the command.

A message asks here for each argument or call that it names, as it is built. No finished text is
rewritten, so a column called `weights` or a level such as "sep=" is always quoted as it is.
"""

import json
import shlex
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_FLAGS: ContextVar[Collection[str]] = ContextVar("flags", default=())


@contextmanager
def spelled_as(flags: Collection[str]) -> Iterator[None]:
    """Within the block, messages are for the user of a command with these options."""
    token = _FLAGS.set(flags)
    try:
        yield
    finally:
        _FLAGS.reset(token)


def either(python: str, command: str) -> str:
    """The one of two phrases that suits the reader."""
    return command if _FLAGS.get() else python


def argument(name: str, quote: str = "`") -> str:
    """The name of an argument, or of the option that sets it."""
    return _flag(name) or quote + name + quote


def setting(name: str, value: object = None) -> str:
    """An argument to pass, with its value if one is known. A dict may map a name to `...`.

    >>> setting("subset", "y > 0"), setting("fixed", {"alpha": ...}), setting("sep")
    ('subset="y > 0"', 'fixed={"alpha": ...}', '`sep=`')
    >>> with spelled_as(["--subset", "--fixed", "--sep"]):
    ...     setting("subset", "y > 0"), setting("fixed", {"alpha": ...}), setting("sep")
    ("--subset 'y > 0'", '--fixed alpha=VALUE', '--sep')
    """
    if flag := _flag(name):
        return flag if value is None else f"{flag} {shlex.quote(_word(value))}"
    return f"`{name}=`" if value is None else f"{name}={_literal(value)}"


def column_setting(name: str, column: str) -> str:
    """An argument that names a column, which is quoted as in the rest of a message.

    >>> print(column_setting("weights", "n"))
    weights='n'
    """
    return setting(name, column) if _flag(name) else f"{name}={column!r}"


def reading(name: str) -> str:
    """A setting of `read_table`, in a message from elsewhere."""
    return setting(name) + either(" of read_table", "")


def as_typed(column: object) -> str:
    """How to say that each spelling in a column is a value of its own."""
    in_python = f"make it a category, with data[{column!r}].astype('category')"
    return either(in_python, f"pass {setting('exact', column)}")


def control_setting(name: str) -> str:
    """The name of a setting of `Control`."""
    return either(f"`{name}`", f"--control {name}")


def another_start() -> str:
    """A command that has no start values among its options reads them from the model's file."""
    return f"another {argument('start')}" if _flag("start") or not _FLAGS.get() else "another start"


def profile_interval(owner: str = "popsize") -> str:
    """How to ask for the profile interval of N."""
    return either(f'{owner}.interval("profile")', "--interval profile")


def bootstrap(kind: str | None = None) -> str:
    """How to ask for a bootstrap."""
    if kind is None:
        return either("bootstrap()", "--bootstrap")
    scheme = setting("kind", kind)
    return either(f"bootstrap({scheme})", f"--bootstrap 2000 {scheme}")


def broad_comparison() -> str:
    """How to compare the broad set of families."""
    return either("cj.compare(formula, data)", "--family broad")


def _flag(name: str) -> str | None:
    flag = "--" + name.replace("_", "-")
    return flag if flag in _FLAGS.get() else None


def _literal(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_literal(k)}: {_literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return "..." if value is ... else str(value)


def _word(value: object) -> str:
    if isinstance(value, Mapping):
        return ",".join(f"{name}={_word(item)}" for name, item in value.items())
    return "VALUE" if value is ... else str(value)
