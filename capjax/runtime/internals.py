"""All that capjax uses of JAX, jaxlib and XLA without a promise that it will stay.

Nothing public does the same. Nothing here falls back: pyproject.toml bounds the versions, and
tests/runtime/test_internals.py fails when one of these has moved or has stopped having its effect.
"""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import jax
from jax._src.distributed import global_state
from jax.core import eval_jaxpr as eval_jaxpr
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxlib.xla_client import execution_stream_id

from capjax.typing import T

_TRACE_KEY = jax.make_user_context()  # A part of the key of every cache of traces.
_UNMET = itertools.count()
_LIBRARIES = Path(jax.__file__).parent, Path(__file__).parents[1] / "families"
# Private functions of JAX that a rewrite looks for. JAX 0.10 leaves no call of either.
_PUBLIC_NAMES = {"_betaln": "betaln", "_ndtr": "ndtr"}
_KEPT_WHOLE = ("_betaln",)  # Any other jitted function is inlined.


def remembering(fingerprint: str = "") -> AbstractContextManager[object]:
    """Let JAX reuse only the traces that it made under this fingerprint; without one, none.

    JAX knows a jitted helper or the body of a loop by its identity, and would otherwise go on with
    the values that it captured when it was first traced. Every call of a user's function is made
    in this context.
    """
    return _TRACE_KEY(fingerprint or next(_UNMET))


def coordinator_store() -> Any:
    """Return the key-value store that the processes of `jax.distributed` share."""
    return global_state.client


def own_stream() -> AbstractContextManager[object]:
    """Keep this thread's programs from queueing behind those of others on one CPU device."""
    return execution_stream_id(threading.get_native_id())


def compiler_options(
    *, is_batch: bool, long_loops: bool, long_sums: bool
) -> dict[str, str | int | bool]:
    """Tune XLA's CPU backend for a program, as `Tuning` describes it. Other devices ignore this."""
    # XLA's library calls cost more than the small sums that they would replace.
    options: dict[str, str | int | bool] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    skipped = ["cpu-parallel-task-assigner"]  # Its threads only get in the way of ours.
    if is_batch:
        options["xla_cpu_multi_thread_eigen"] = False
    elif jax.default_backend() == "cpu":  # These save a fifth of compiling, at no cost in speed.
        options |= {"xla_backend_optimization_level": 2, "xla_cpu_parallel_codegen_split_count": 2}
    if not long_sums:  # Summing by stages keeps more digits, but takes three kernels.
        skipped.append("tree_reduction_rewriter")
    if jax.__version_info__ >= (0, 12):  # In JAX 0.10, 512-bit vectors give a wrong float64 arctan.
        options["xla_cpu_prefer_vector_width"] = 512
    if jax.__version_info__ < (0, 11):
        if not long_loops:  # The older code generator compiles in 0.6 of the time.
            options["xla_cpu_use_fusion_emitters"] = False
        elif jax.default_backend() == "cpu":  # It would drop each `optimization_barrier`.
            skipped.append("cse_barrier_expander")
    return options | {"xla_disable_hlo_passes": ",".join(skipped)}


def interpret(
    closed: ClosedJaxpr,
    inputs: Sequence[T],
    for_value: Callable[[Any, Any], T],
    apply: Callable[[str, JaxprEqn, list[T]], Sequence[T]],
) -> list[T]:
    """Run a jaxpr on values of any kind, with `jit` inlined, and return its outputs.

    Args:
        for_value: Converts a literal or a constant, given it and its abstract value.
        apply: Gives the outputs of an equation, from its `name_of`, itself and its arguments.
    """
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
        values[var] = for_value(value, var.aval)

    def read(atoms: Sequence) -> list[T]:
        return [for_value(a.val, a.aval) if isinstance(a, Literal) else values[a] for a in atoms]

    for equation in jaxpr.eqns:
        args = read(equation.invars)
        if (name := name_of(equation)) == "jit":
            outputs: Sequence[T] = interpret(equation.params["jaxpr"], args, for_value, apply)
        else:
            outputs = apply(name, equation, args)
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def operation_of(equation: JaxprEqn) -> Callable[..., list]:
    """Return the function that gives an equation's outputs from its arguments."""
    return partial(_bind, equation.primitive, equation.params)


def _bind(primitive: Any, params: dict, *args: object) -> list:
    found = primitive.bind(*args, **primitive.get_bind_params(params))
    return found if primitive.multiple_results else [found]


def name_of(equation: JaxprEqn) -> str:
    """Name an equation by its primitive, or by the library's function that it calls."""
    primitive = equation.primitive.name
    if is_library_call(equation):
        name = inner_jaxprs(equation)[0].jaxpr.debug_info.func_name
        if primitive != "jit" or name in _KEPT_WHOLE:
            return _PUBLIC_NAMES.get(name, name)
    return primitive


def is_library_call(equation: JaxprEqn) -> bool:
    """Say whether an equation calls a function that JAX or capjax defines."""
    if equation.primitive.name not in ("jit", "custom_jvp_call"):
        return False
    (called,) = inner_jaxprs(equation)
    return any(map(Path(called.jaxpr.debug_info.func_filename or "").is_relative_to, _LIBRARIES))


def plain_settings(equation: JaxprEqn) -> dict[str, object]:
    """Return the parameters of an equation that are no programs."""
    return {k: v for k, v in equation.params.items() if not _jaxprs(v) and "jaxpr" not in k}


def inner_jaxprs(equation: JaxprEqn) -> list[Any]:
    """Return the programs that an equation calls."""
    return [found for setting in equation.params.values() for found in _jaxprs(setting)]


def _jaxprs(setting: object) -> list:
    return [v for v in (setting if isinstance(setting, tuple) else [setting]) if hasattr(v, "eqns")]


def all_equations(closed: ClosedJaxpr) -> Iterator[JaxprEqn]:
    """Yield the equations of a program, and of every program within it."""
    for equation in closed.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from all_equations(inner)


def primitives_in(closed: ClosedJaxpr) -> set[str]:
    """Name the primitives of a program, and of every program within it."""
    return {equation.primitive.name for equation in all_equations(closed)}


def held_values(closed: ClosedJaxpr) -> Iterator[Any]:
    """Yield the constants and literals of a program, and of every program within it."""
    yield from getattr(closed, "consts", ())
    for equation in closed.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in inner_jaxprs(equation):
            yield from held_values(inner)


def inputs_used(closed: ClosedJaxpr) -> list[bool]:
    """Say of each input of a program whether any output depends on it."""
    return dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))[1]
