"""Each unstable interface of JAX, jaxlib and XLA is in one module, and still has its effect."""

import ast
import re
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.scipy.special as jsp
import numpy as np
import pytest
from jax.scipy.stats import norm

import capjax as cj
from capjax.families.traced.freezing import current
from capjax.runtime import compiling, graphs, internals
from capjax.runtime.compiling import Jitted, Tuning

PRIVATE = re.compile(
    r"jax\._src|jaxlib|jax\.interpreters|debug_info|get_bind_params|core\.eval_jaxpr|xla_[a-z]+_"
    r"|make_user_context|'_(betaln|ndtr)'"
)


def test_no_other_module_uses_them():
    def code(path):
        tree = ast.parse(path.read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = ""
        return ast.unparse(tree)

    paths = Path(cj.__file__).parent.rglob("*.py")
    assert [path.name for path in paths if PRIVATE.search(code(path))] == ["internals.py"]


def compiled_text(function, x, **tuning):
    options = internals.compiler_options(**Tuning(**tuning)._asdict())
    return jax.jit(function, compiler_options=options).lower(x).compile().as_text()


@pytest.mark.parametrize("is_batch", [False, True])
@pytest.mark.parametrize("long_loops", [False, True])
def test_xla_takes_every_option_and_skips_its_staged_sum(is_batch, long_loops):
    x, tuning = np.ones(5000), {"is_batch": is_batch, "long_loops": long_loops}
    assert "reduce-window" in compiled_text(jnp.sum, x, long_sums=True, **tuning)
    assert "reduce-window" not in compiled_text(jnp.sum, x, **tuning)


def test_xla_does_not_share_a_loop_among_threads():
    x, shared = np.ones(2**22), re.compile(r'outer_dimension_partitions": ?\["')
    if not shared.search(jax.jit(jnp.sin).lower(x).compile().as_text()):
        pytest.skip("XLA shares no loop on this machine")
    assert not shared.search(compiled_text(jnp.sin, x))


def test_a_barrier_keeps_two_long_loops_apart():
    def function(x):
        return jnp.sin(jax.lax.optimization_barrier(jnp.exp(x)))

    text = compiled_text(function, np.ones(5000), long_loops=True)
    assert not any("sine(" in body and "exponential(" in body for body in text.split("\n}\n"))


def test_an_option_that_xla_has_dropped_is_an_error(monkeypatch):
    monkeypatch.setattr(compiling, "compiler_options", lambda **_: {"xla_cpu_no_such_thing": True})
    with pytest.raises(jax.errors.JaxRuntimeError, match="xla_cpu_no_such_thing"):
        Jitted(lambda x: 2 * x)(np.ones(3))


def test_a_thread_runs_programs_on_its_own_stream():
    found = []

    def work():
        with internals.own_stream():
            found.append(float(jax.jit(jnp.square)(3.0)))

    (thread := threading.Thread(target=work)).start()
    thread.join()
    assert found == [9.0]


def test_one_process_has_no_store():
    """tests/resampling/test_cluster.py has two use it."""
    assert internals.coordinator_store() is None


def test_traces_are_kept_by_fingerprint():
    traces = []
    helper = jax.jit(lambda x: traces.append(x) or x)
    for fingerprint, count in [("a", 1), ("a", 1), ("b", 2), ("", 3), ("", 4), ("a", 4)]:
        with internals.remembering(fingerprint):
            jax.make_jaxpr(lambda x: helper(x))(1.0)
        assert len(traces) == count


def test_the_interpreter_inlines_jit_and_names_only_the_librarys_calls():
    @jax.custom_jvp
    def xlogy(x):
        return x

    xlogy.defjvps(lambda tangent, *_: tangent)
    names = []

    def function(x):
        return jax.jit(jnp.exp)(jsp.xlogy(xlogy(x), np.float32(2.0)))

    def apply(name, equation, args):
        names.append(name)
        return internals.operation_of(equation)(*args)

    x = jnp.float32(3.0)
    (found,) = internals.interpret(jax.make_jaxpr(function)(x), [x], lambda value, _: value, apply)
    assert (names, float(found)) == (["custom_jvp_call", "xlogy", "exp"], pytest.approx(8.0))


def test_what_a_program_holds_and_uses_is_seen_within_its_loops():
    def function(x, unused):
        return jax.lax.fori_loop(0, 3, lambda _, total: jnp.sin(total) * 2.5, x)

    closed = jax.make_jaxpr(function)(1.0, 1.0)
    assert "sin" in internals.primitives_in(closed)
    assert 2.5 in list(internals.held_values(closed))
    assert internals.inputs_used(closed) == [True, False]
    assert internals.eval_jaxpr(closed.jaxpr, closed.consts, 1.0, 1.0) == [function(1.0, 1.0)]


@pytest.mark.parametrize(
    ("function", "form"),
    [
        (lambda y, a: jsp.betaln(a, y + 2) - jsp.betaln(a, 1.0), "log_rising"),
        (lambda y, a: jnp.log(norm.cdf(y + 1 - a) - norm.cdf(y - a)), "by_tails"),
        (lambda y, a: jsp.xlogy(y, a), "times_log"),
        (lambda y, a: jsp.xlog1py(y, a), "times_log"),
        (lambda y, a: jnp.log(jsp.gammainc(y + 1, a)), "igamma"),
    ],
)
def test_each_rewrite_finds_the_function_of_jax(function, form):
    family = current(cj.zero_truncated(cj.distribution(a="log")(function)))
    assert form in {one.op for one in graphs.ordered(family.distribution.rule.graph.output)}
