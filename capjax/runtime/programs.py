"""Compiled programs that last only as long as the user's function that they run.

`jit` keeps every program for ever, and each holds memory maps, of which Linux allows 65,530. So a
call whose arguments hold an `Owner` goes through a `jax.jit` of that owner's own.
"""

import functools
import itertools
import threading
import weakref
from collections import deque
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import is_dataclass
from typing import Any, ParamSpec

import jax

from capjax.typing import T

P = ParamSpec("P")

_MOST_COMPILED = 32  # The owners that hold programs at a time. Each has up to a thousand maps.
_CLOCK = itertools.count()


class Programs:
    """The jitted functions of one owner. They are released when nothing refers to this."""

    def __init__(self) -> None:
        self.functions: dict[Hashable, Callable[..., Any]] = {}
        self.last_use = next(_CLOCK)


class Owner:
    """A callable that has programs of its own."""

    def programs(self) -> Programs | None:
        """Return them, by way of `programs_of`."""
        raise NotImplementedError


_LOCK = threading.RLock()
_BY_KEY: weakref.WeakValueDictionary[Hashable, Programs] = weakref.WeakValueDictionary()
_BY_KEEPER: dict[int, deque[Programs]] = {}
_RECENT: deque[Programs] = deque(maxlen=2)  # A notebook's cell that is run again defines anew.


def programs_of(key: Hashable, *keepers: object) -> Programs:
    """Return the programs for a key, and keep them while any of the keepers exists.

    Those that have been idle longest make room.
    """
    with _LOCK:
        programs = _BY_KEY.get(key)
        if programs is None:
            programs = _BY_KEY[key] = Programs()
            for idle in sorted(_BY_KEY.values(), key=lambda one: -one.last_use)[_MOST_COMPILED:]:
                idle.functions.clear()
        programs.last_use = next(_CLOCK)
        for kept in (_RECENT, *map(_kept_by, keepers)):
            if programs not in kept:
                kept.append(programs)
        return programs


def _kept_by(keeper: object) -> deque[Programs]:
    if id(keeper) not in _BY_KEEPER:
        try:
            weakref.finalize(keeper, _BY_KEEPER.pop, id(keeper))
        except TypeError:  # Not every callable can be referred to weakly.
            return _kept_by(type(keeper))
        _BY_KEEPER[id(keeper)] = deque(maxlen=_MOST_COMPILED)
    return _BY_KEEPER[id(keeper)]


class Weak:
    """A user's function that JAX's caches can hold without keeping it alive, as its fit must."""

    def __init__(self, function: Callable[..., Any]) -> None:
        code = getattr(function, "__func__", function)  # A bound method is made anew at each use.
        self._function: Callable[[], Any] = lambda: function
        self._code: Callable[[], object] = lambda: code
        with suppress(TypeError):
            self._function, self._code = weakref.ref(function), weakref.ref(code)
        self._hash = id(code)
        self.__name__ = getattr(function, "__name__", type(function).__name__)

    @property
    def __wrapped__(self) -> Any:
        return self._function()

    @property
    def code(self) -> object:
        """The object whose identity is the function's."""
        return self._code()

    def __call__(self, *args: object) -> Any:
        return self.__wrapped__(*args)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Weak) and self.code is other.code is not None

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple:
        return Weak, (self.__wrapped__,)


def _owner_in(value: object) -> Owner | None:
    """Find the owner that a value is, or that a problem or a wrapper has as its function."""
    if isinstance(value, Owner) or not is_dataclass(value):
        return value if isinstance(value, Owner) else None
    return next(filter(None, map(_owner_in, filter(callable, vars(value).values()))), None)


def jitted_for(function: Callable[..., Any], **options: Any) -> Callable[[tuple], Any]:
    """Return a function that gives the `jax.jit` of this one for its arguments."""
    shared = jax.jit(function, **options)

    def choose(args: tuple) -> Any:
        parts = jax.tree.leaves(args, is_leaf=lambda part: _owner_in(part) is not None)
        owner = next(filter(None, map(_owner_in, parts)), None)
        if owner is None or (programs := owner.programs()) is None:
            return shared
        with _LOCK:
            if shared not in programs.functions:
                # JAX's caches are keyed weakly by the function, so this one must be new.
                anew = functools.wraps(function)(lambda *a, **k: function(*a, **k))
                programs.functions[shared] = jax.jit(anew, **options)
            return programs.functions[shared]

    return choose


def jit(function: Callable[P, T]) -> Callable[P, T]:
    """Return `jax.jit` of a function, by way of `jitted_for`."""
    choose = jitted_for(function)
    return functools.wraps(function)(lambda *args, **kwargs: choose(args)(*args, **kwargs))
