"""A traced function as a graph of expressions, which can be compared, rewritten and evaluated.

Equal expressions are one object, in one graph or in several. So `is` compares whole programs.
"""

import hashlib
import operator
import re
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from capjax.runtime import internals

_ADDRESS = re.compile("0x[0-9a-f]+")
_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{"and": operator.and_, "or": operator.or_, "max": max, "min": min},
    **{"floor": np.floor, "rem": np.fmod},
}


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """An operation on other nodes. Make one with `node`."""

    op: str  # The name of a primitive or of a function of JAX; or "input", "slot" or "constant".
    args: tuple["Node", ...]
    key: Hashable  # What else tells it from others: its settings, its position or its value.
    function: Callable[..., Any] | None
    is_real: bool  # Whether its value is one floating-point number.

    @property
    def value(self) -> Any:
        """The number that a constant holds. Any other node has None."""
        return self.function() if self.op == "constant" and self.function else None

    def on(self, args: Sequence["Node"]) -> "Node":
        """Apply this node's operation to other arguments."""
        return node(self.op, args, self.function, self.key, is_real=self.is_real)


_NODES: WeakValueDictionary[Hashable, Node] = WeakValueDictionary()
_LOCK = threading.RLock()


def node(
    op: str,
    args: Sequence[Node] = (),
    function: Callable[..., Any] | None = None,
    key: Hashable = None,
    *,
    is_real: bool = True,
) -> Node:
    """Return the one node for this expression, with arithmetic on constants done."""
    if (simpler := _folded(op, args, is_real)) is not None:
        return simpler
    with _LOCK:
        identity = op, tuple(map(id, args)), key, is_real
        return _NODES.setdefault(identity, Node(op, tuple(args), key, function, is_real))


def constant(value: float | np.generic) -> Node:
    """Make the node for a number that is compiled in."""
    is_real = isinstance(value, float)
    value = float(value) if is_real else value
    return node("constant", (), lambda: value, repr(value), is_real=is_real)


def _folded(op: str, args: Sequence[Node], is_real: bool) -> Node | None:
    values = [arg.value for arg in args]
    if op in _FOLDED and None not in values:
        with np.errstate(all="ignore"):
            return constant(np.ravel(_FOLDED[op](*values))[0])
    if op == "convert_element_type" and is_real and values[0] is not None:
        return constant(float(values[0]))
    if op == "round" and values[0] is not None and values[0] % 1 == 0:
        return args[0]
    if op == "select_n" and values[0] is not None:
        return args[1 + int(values[0])]
    if is_real and op in ("add", "sub", "mul"):
        neutral = float(op == "mul")
        if values[1] == neutral:
            return args[0]
        if values[0] == neutral and op != "sub":
            return args[1]
        if op == "mul" and 0 in values:
            return constant(0.0)
    return None


def ordered(root: Node) -> Iterator[Node]:
    """Yield each node of a graph once, after its arguments."""
    seen = set()
    stack = [(root, False)]
    while stack:
        one, is_ready = stack.pop()
        if is_ready:
            yield one
        elif one not in seen:
            seen.add(one)
            stack += [(one, True), *((arg, False) for arg in reversed(one.args))]


def rewritten(root: Node, rule: Callable[[Node, Node], Node]) -> Node:
    """Replace each node by `rule(old, new)`, where `new` has the rewritten arguments."""
    done: dict[Node, Node] = {}
    for old in ordered(root):
        done[old] = rule(old, old.on([done[arg] for arg in old.args]))
    return done[root]


def replaced(root: Node, replacements: Mapping[Node, Node]) -> Node:
    """Put some nodes of a graph in place of others."""
    return rewritten(root, lambda old, new: replacements.get(old, new))


def evaluate(root: Node, leaves: Mapping[Node, object]) -> Any:
    """Compute the value of a graph, given the values of its inputs and slots."""
    values = dict(leaves)
    for one in ordered(root):
        if one.function is not None:
            values[one] = one.function(*(values[arg] for arg in one.args))
    return values[root]


def digest(root: Node) -> str:
    """Return a text that is equal for equal graphs, in any process."""
    places = {one: i for i, one in enumerate(ordered(root))}
    lines = [(one.op, [places[arg] for arg in one.args], one.key) for one in places]
    return hashlib.blake2b(_ADDRESS.sub("", repr(lines)).encode()).hexdigest()


def from_jaxpr(
    closed: ClosedJaxpr,
    inputs: Sequence[Node],
    for_value: Callable[[Any, Any], Node],
    tag: Hashable = None,
) -> list[Node]:
    """Convert a jaxpr to the graphs of its outputs, with `jit` inlined.

    Args:
        for_value: The node for a literal or a constant, given it and its abstract value.
        tag: Added to the key of each call with a derivative rule of the user's.
    """
    return internals.interpret(closed, inputs, for_value, partial(_applied, tag))


def _applied(tag: Hashable, name: str, equation: JaxprEqn, args: list[Node]) -> list[Node]:
    avals: list[Any] = [var.aval for var in equation.outvars]
    if name == "convert_element_type" and avals[0].dtype == equation.invars[0].aval.dtype:  # type: ignore[attr-defined]
        return args
    are_real = list(map(is_real, avals))
    key, bind = _settings(equation, tag), internals.operation_of(equation)
    if len(avals) == 1:
        return [node(name, args, lambda *values: bind(*values)[0], key, is_real=are_real[0])]
    whole = node(name, args, bind, key, is_real=False)
    parts = enumerate(are_real)
    return [node("part", [whole], operator.itemgetter(i), i, is_real=real) for i, real in parts]


def is_real(aval: Any) -> bool:
    """Say whether an abstract value is one number of the usual floating-point type."""
    return bool(aval.shape == () and aval.dtype == jnp.result_type(float))


def has_open_loop(one: Node) -> bool:
    """Say whether the node is or calls a `while_loop`."""
    return isinstance(one.key, _Settings) and one.key.has_open_loop


class _Settings(NamedTuple):
    text: str  # The parameters of an equation, with the programs among them by their contents.
    tag: Hashable
    has_open_loop: bool


def _settings(equation: JaxprEqn, tag: Hashable) -> _Settings:
    inner = internals.inner_jaxprs(equation)
    is_open = "while" in {equation.primitive.name}.union(*map(internals.primitives_in, inner))
    is_custom = inner and not internals.is_library_call(equation)
    text = repr([internals.plain_settings(equation), *map(describe_jaxpr, inner)])
    return _Settings(text, tag if is_custom else None, is_open)


def describe_jaxpr(closed: ClosedJaxpr, *, addresses: bool = True) -> str:
    """Digest a program and every value that it holds. `addresses` tell callbacks apart."""
    text = str(closed) if addresses else _ADDRESS.sub("", str(closed))
    hashed = hashlib.blake2b(text.encode())
    for value in internals.held_values(closed):
        is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        hashed.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return hashed.hexdigest()
