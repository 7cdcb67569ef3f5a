"""A user's function of scalars as it is at one moment.

`jit` keys its programs by a function's identity, so it misses a change in a value that the function
captures. A `Snapshot` is keyed by what the function computes. Its captured values are copies, which
enter compiled code as arguments, so new ones compile nothing.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from capjax.errors import InputError
from capjax.runtime import graphs
from capjax.runtime.graphs import Node
from capjax.runtime.internals import primitives_in, remembering
from capjax.runtime.programs import Owner, Programs, programs_of
from capjax.runtime.tracing import (
    describe_own_derivatives,
    explaining_derivatives,
    explaining_tracing,
    require_numbers,
    warn_of_float32,
)
from capjax.typing import Array, T

_IN_NORMAL_CDF = (0.5, 2.0)  # These are part of JAX's code for it, which a rewrite can then read.


class Slot(NamedTuple):
    """What a graph may assume of a captured value."""

    position: int
    shape: tuple[int, ...]
    dtype: str
    is_positive: bool


class Capture:
    """Makes the nodes for a function's values: a slot for each, unless it is part of the code."""

    def __init__(self, written: Iterable[object]) -> None:
        self._written = {0, 1, math.inf, *(abs(v) for v in written if isinstance(v, int | float))}
        self._slots: dict[Hashable, Node] = {}
        self.values: dict[Node, Array] = {}

    def __call__(self, value: Any, aval: Any) -> Node:
        is_real = graphs.is_real(aval)
        identity: Hashable = id(value)
        if not isinstance(value, jax.core.Tracer):
            value = np.array(value, dtype=aval.dtype)
            identity = value.dtype, value.shape, value.tobytes()
            if is_real and self._is_written(float(value)):
                return graphs.constant(float(value))
            if aval.shape == () and not jnp.issubdtype(aval.dtype, jnp.floating):
                return graphs.constant(value[()])
        if identity not in self._slots:
            is_positive = isinstance(value, np.ndarray) and bool((value > 0).all())
            key = Slot(len(self._slots), aval.shape, str(aval.dtype), is_positive)
            self._slots[identity] = graphs.node("slot", key=key, is_real=is_real)
            self.values[self._slots[identity]] = value
        return self._slots[identity]

    def _is_written(self, value: float) -> bool:
        return math.isnan(value) or abs(value) in self._written


Rewrite = Callable[[Node, Sequence[Node], Capture], Node]
"""A graph that is better to compile, from a graph, its inputs and its captured values."""


class Graph(NamedTuple):
    """What a snapshot computes, apart from its values."""

    output: Node
    inputs: tuple[Node, ...]
    slots: tuple[Node, ...]
    dtype: np.dtype

    def at(self, known: dict[int, float]) -> Node:
        """Return the output when the inputs at these positions are constants."""
        constants = {self.inputs[i]: graphs.constant(value) for i, value in known.items()}
        return graphs.replaced(self.output, constants)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Snapshot(Owner):
    """A function of scalars, fixed as it was. It equals the function that it was taken of."""

    graph: Graph | None  # None if it could not be restored from a pickle.
    values: Sequence[Array]
    # The rest is absent in compiled code.
    function: Any = None
    retake: Callable[[], "Snapshot"] | None = None
    compiled: Programs | None = None

    def __call__(self, *args: object, **kwargs: object) -> Array:
        """Evaluate the graph. An argument that is a Python or NumPy float is folded into it."""
        graph = self._restored_graph()
        if graph.dtype != jnp.result_type(float):
            return self.function(*args, **kwargs)
        given = jax.tree.leaves((args, kwargs))
        known = {i: value for i, value in enumerate(given) if isinstance(value, float)}
        output = graph.at(known) if known else graph.output
        captured = dict(zip(graph.slots, jax.lax.stop_gradient(self.values), strict=True))

        def at(*inputs: Array) -> Array:
            leaves = dict(zip(graph.inputs, inputs, strict=True))
            return jnp.asarray(graphs.evaluate(output, leaves | captured), dtype=float)

        inputs = [jnp.asarray(value, dtype=float) for value in given]
        return jnp.vectorize(at)(*inputs) if any(x.ndim for x in inputs) else at(*inputs)

    def programs(self) -> Programs | None:
        return self.graph and programs_of(self.graph)

    def tree_flatten(self) -> tuple[Sequence[Array], Graph]:
        """Have JAX trace the values, and compile the graph in."""
        return self.values, self._restored_graph()

    @classmethod
    def tree_unflatten(cls, graph: Graph, values: Sequence[Array]) -> Self:
        return cls(graph, tuple(values))

    def _restored_graph(self) -> Graph:
        if self.graph is None:
            raise InputError(
                "This fit was saved after its function, or a variable that the function uses, had "
                "changed. Its estimates stand, but further work needs a new fit."
            )
        return self.graph

    def __eq__(self, other: object) -> bool:
        return original(self) == original(other)

    def __hash__(self) -> int:
        return hash(self.function)

    def __reduce__(self) -> tuple:
        digest = self.graph and graphs.digest(self.graph.output)
        return _restored, (self.retake, digest, self.values)


def _restored(retake: Callable[[], Snapshot], digest: str, values: Sequence[Array]) -> Snapshot:
    """Trace again, since a graph holds JAX's own objects, and put the saved values back."""
    with jax.enable_x64(True):
        fresh = retake()
    is_same = fresh.graph is not None and graphs.digest(fresh.graph.output) == digest
    return replace(fresh, values=values) if is_same else replace(fresh, graph=None)


def original(function: T) -> T:
    """Return the function behind a snapshot, and any other function as it is."""
    return function.function if isinstance(function, Snapshot) else function


def snapshot(
    name: str,
    function: Callable[..., Array],
    code: object,
    args: tuple,
    kwargs: Mapping[str, object],
    rewrite: Rewrite | None = None,
) -> Snapshot:
    """Trace a function in the caller's floating-point mode.

    Args:
        name: The function's name in messages.
        code: The user's own function within `function`. Numbers that stand in its source are
            compiled in, and its programs are kept while it exists.
        args: Pytrees of scalars that show how it is called, as do `kwargs`.
    """

    def call(arguments: tuple) -> Array:
        value = function(*arguments[0], **arguments[1])
        require_numbers(name, value)
        return jnp.asarray(value, dtype=float)

    example = jax.tree.map(lambda x: jnp.result_type(float).type(x), (args, dict(kwargs)))
    with explaining_tracing(name), explaining_derivatives(), remembering():
        closed = jax.make_jaxpr(call)(example)
        tag = describe_own_derivatives(closed, len(jax.tree.leaves(args[0])))
    if (shape := closed.out_avals[0].shape) != ():
        raise InputError(f"{name} must return one number for one count, not the shape {shape}.")
    written = getattr(getattr(code, "__code__", None), "co_consts", ())
    capture = Capture((*written, *(_IN_NORMAL_CDF if "erfc" in primitives_in(closed) else ())))
    inputs = [graphs.node("input", key=i) for i in range(len(closed.in_avals))]
    (output,) = graphs.from_jaxpr(closed, inputs, capture, tag)
    if jnp.result_type(float) == np.float64:
        warn_of_float32(name, capture.values.values())
    output = rewrite(output, inputs, capture) if rewrite else output
    slots = tuple(one for one in graphs.ordered(output) if one.op == "slot")
    graph = Graph(output, tuple(inputs), slots, jnp.result_type(float))
    retake = functools.partial(snapshot, name, function, code, args, kwargs, rewrite)
    values = tuple(capture.values[slot] for slot in slots)
    return Snapshot(graph, values, function, retake, programs_of(graph, code))
