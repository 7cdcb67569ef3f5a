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
    """Spell the messages within the block for the user of a command with these options."""
    token = _FLAGS.set(flags)
    try:
        yield
    finally:
        _FLAGS.reset(token)


def either(python: str, command: str) -> str:
    """Return the phrase that suits the reader: a user of Python, or of the command."""
    return command if _FLAGS.get() else python


def argument(name: str, quote: str = "`") -> str:
    """Name an argument, or the option that sets it."""
    return _flag(name) or quote + name + quote


def setting(name: str, value: object = None) -> str:
    """Spell an argument to pass, with its value if known. A dict may map a name to `...`.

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
    """Spell an argument that names a column, quoted as in the rest of a message.

    >>> print(column_setting("weights", "n"))
    weights='n'
    """
    return setting(name, column) if _flag(name) else f"{name}={column!r}"


def reading(name: str) -> str:
    """Spell a setting of `read_table`, for a message from another function."""
    return setting(name) + either(" of read_table", "")


def as_typed(column: object) -> str:
    """Say how to declare that each spelling in a column is a value of its own."""
    in_python = f"make it a category, with data[{column!r}].astype('category')"
    return either(in_python, f"pass {setting('exact', column)}")


def control_setting(name: str) -> str:
    """Name a setting of `Control`."""
    return either(f"`{name}`", f"--control {name}")


def another_start() -> str:
    """Ask for other start values. A command without --start reads them from the model's file."""
    return f"another {argument('start')}" if _flag("start") or not _FLAGS.get() else "another start"


def profile_call(owner: str = "popsize") -> str:
    """Say how to ask for the profile interval of N."""
    return either(f'{owner}.interval("profile")', "--interval profile")


def bootstrap_call(kind: str | None = None) -> str:
    """Say how to ask for a bootstrap."""
    if kind is None:
        return either("bootstrap()", "--bootstrap")
    scheme = setting("kind", kind)
    return either(f"bootstrap({scheme})", f"--bootstrap 2000 {scheme}")


def broad_comparison() -> str:
    """Say how to compare the broad set of families."""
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
