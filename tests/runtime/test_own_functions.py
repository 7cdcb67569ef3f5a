"""A user's function is taken as it is now, and its programs go with it."""

import gc
import os
import pickle
import runpy
import subprocess
import sys
import threading
import weakref
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import betaln, gammaln, xlog1py, xlogy
from scipy import stats
from support import compilations, fit_table, held, table_of

import capjax as cj
from capjax.families.traced.freezing import current
from capjax.resampling.runs.checkpoints import Checkpoint
from capjax.runtime import programs

COUNTS = [300, 122, 38, 12, 4]
LINE = {"x": np.arange(1.0, 9), "y": np.array([1.2, 1.7, 3.4, 3.9, 5.3, 5.6, 7.5, 7.9])}


def shifted_by(setting, way):
    """x + setting[0], by a helper that JAX would remember."""

    def add(x):
        return x + setting[0]

    def body(total, _):
        return add(total), None

    jitted = jax.jit(add)
    return {
        "scan": lambda x: jax.lax.scan(body, x, length=1)[0],
        "piecewise": lambda x: jnp.piecewise(x, [x < 1e9], [add, 1.0]),
        "cond": lambda x: jax.lax.cond(x < 1e9, add, jnp.sin, x),
        "jit": lambda x: jitted(x),
    }[way]


def by_family(shift):
    law = cj.distribution(a="identity")(lambda y, a: cj.poisson(y, jnp.exp(shift(a))))
    return law, lambda: fit_table(COUNTS, cj.zero_truncated(law))


def by_lists(shift):
    def log_prob(params, history, row):
        return jnp.sum(history * shift(params[0]) - jnp.logaddexp(0, shift(params[0])))

    table = table_of([60, 30, 20])
    return log_prob, lambda: cj.estimate_from_lists(
        log_prob, table, ["A", "B"], weights="n", start=np.zeros(1)
    )


def by_mle(shift):
    def loglik(params, data):
        return -((data["y"] - shift(params[0])) ** 2) / 2

    return loglik, lambda: cj.mle(loglik, np.zeros(1), LINE)


def by_curve(shift):
    def mean(params, data):
        return shift(params["a"]) * data["x"]

    return mean, lambda: cj.nls(mean, LINE, {"a": 0.0})


def by_formula(shift):
    def own(a):
        return shift(a)

    return own, lambda: cj.nls("y ~ own(a) * x", LINE, {"a": 0.0}, functions=[own])


MODELS = [by_family, by_lists, by_mle, by_curve, by_formula]


@pytest.mark.parametrize(
    ("model", "way"),
    [
        *((model, "scan") for model in MODELS),
        (by_family, "piecewise"),
        (by_mle, "cond"),
        (by_curve, "jit"),
    ],
)
def test_a_new_fit_sees_a_changed_value(model, way):
    setting = [0.25]
    _, fit = model(shifted_by(setting, way))
    first = np.ravel(fit().params)
    setting[0] = 0.75
    assert np.ravel(fit().params) == pytest.approx(first - 0.5)
    with compilations() as compiled:
        fit()
    assert not compiled


def test_the_delta_method_sees_a_changed_value():
    setting = [0.25]
    shift, fit = shifted_by(setting, "scan"), fit_table(COUNTS)
    for setting[0] in (0.25, 0.75):
        found = fit.delta_method(lambda params: shift(params["lam"]["Intercept"]))
        assert found["estimate"].item() == pytest.approx(fit.params.item() + setting[0])


@pytest.mark.filterwarnings("ignore::capjax.ConvergenceWarning")
def test_a_mended_derivative_reaches_the_next_fit():
    slope = [3.0]
    same = jax.custom_jvp(lambda x: x)
    same.defjvps(lambda tangent, *_: slope[0] * tangent)
    _, fit = by_mle(same)
    fit()
    slope[0] = 1.0
    assert fit().bse == pytest.approx([8**-0.5])


def test_where_a_family_is_saved_does_not_matter(tmp_path):
    file = tmp_path / "capjax" / "families" / "mine.py"
    file.parent.mkdir(parents=True)
    file.write_text("import jax\nshift = [0.25]\nadd = jax.jit(lambda x: x + shift[0])")
    names = runpy.run_path(str(file))
    _, fit = by_family(names["add"])
    first = fit().params.item()
    names["shift"][0] = 0.75
    assert fit().params.item() == pytest.approx(first - 0.5)


@pytest.mark.parametrize("model", MODELS[1:])
def test_programs_are_released_with_their_function(model):
    function, fit = model(jnp.sinh)
    before = {id(one) for one in programs._BY_KEY.values()}
    found = fit()
    watched = [weakref.ref(function)]
    del function, fit
    gc.collect()
    with compilations() as compiled:
        pickle.loads(pickle.dumps(found)).summary()
        found.bootstrap(4, seed=1)  # The fit alone keeps the function now.
    assert compiled
    new = [one for one in programs._BY_KEY.values() if id(one) not in before]
    watched += [weakref.ref(jitted) for one in new for jitted in one.functions.values()]
    del found, new
    programs._RECENT.clear()
    for _ in range(2):
        gc.collect()
    assert len(watched) > 1
    assert [one() for one in watched] == [None] * len(watched)


def test_row_data_that_index_beyond_an_array_are_refused():
    @cj.distribution(lam="log")
    def by_site(y, lam, *, site):
        return cj.poisson(y, lam * jnp.array([1.0, 2.0, 4.0])[site.astype(int)])

    data = {"y": np.resize([1, 1, 2, 3], 200), "site": np.resize([0, 1, 2], 200)}
    assert cj.estimate_popsize("y ~ 1", data, cj.zero_truncated(by_site)).converged
    data["site"][101] = 3
    with pytest.raises(cj.InputError, match="by_site uses an index that is out of range"):
        cj.estimate_popsize("y ~ 1", data, cj.zero_truncated(by_site))


def random_formula(rng):
    """A sum of the forms that are rewritten, of scalars and of vectors."""
    picks = rng.integers(0, 1000, (5, 4))

    def formula(y, a, b):
        ratios = np.array([0.5, 2.0])
        parts = a, b, a + b, y + a, y + 1, a + b + y, a * ratios, y + ratios, 1 + b, a / (a + b)
        total = 0.0
        for kind, first, second, sign in picks:
            u, v = parts[first % 10], parts[second % 10]
            term = [
                gammaln(u) - gammaln(v),
                betaln(u, v),
                xlogy(y, u) - xlog1py(y, v),
                u * jnp.log(u / (u + v)),
                v * jnp.log(u) - v * jnp.log(u + v),
                gammaln(u + 1) - jnp.log(u) + y * jnp.log(1 + v),
                jnp.log1p(-u / (u + v)) + (y / (y + u)) ** v,
            ][kind % 7]
            total += (-1.0) ** sign * jnp.sum(term * np.array([1.0, 3.0])[: jnp.size(term)])
        return total

    return formula


@pytest.mark.parametrize("seed", range(12))
def test_rewriting_keeps_the_value_of_any_formula(seed):
    rng = np.random.default_rng(seed)
    formula = random_formula(rng)
    link = cj.Link("exp", jnp.exp) if seed % 2 else "log"
    rule = current(
        cj.zero_truncated(cj.distribution(a=link, b="log")(formula))
    ).distribution.root.rule
    y, (a, b) = np.array([0.0, 1, 2, 9]), np.exp(rng.normal(size=(2, 4)))

    def both(y, a, b):  # A count that is a float is folded in.
        return [rule((a, b), y), rule((a, b), 0.0)], [formula(y, a, b), formula(0.0, a, b)]

    with jax.enable_x64(True):
        found, plain = jax.jit(jax.vmap(both))(y, a, b)
    assert np.array(found) == pytest.approx(np.array(plain), abs=1e-5)  # JAX's betaln has 6 digits.


def test_a_link_of_the_users_keeps_the_digits_of_a_heavy_tail():
    @cj.distribution(rho=cj.Link("exp", jnp.exp))
    def yule(y, rho):
        return jnp.log(rho) + betaln(y + 1, rho + 1)

    y = stats.yulesimon.rvs(1.2, size=2000, random_state=1) - 1
    row = fit_table(np.bincount(y)[1:], cj.zero_truncated(yule)).predict().iloc[0]
    assert row["mean_population"] == pytest.approx(1 / (row["rho"] - 1), rel=1e-4)


def edited_below(limit):
    """Models whose function changes only where some replicates stray."""

    def loglik(params, data):
        return -((data["y"] - params[0]) ** 2) / 2 - 5 * jnp.minimum(params[0] - limit, 0) ** 2

    @cj.distribution(a="identity")
    def law(y, a):
        bump = jnp.maximum(0.03 - abs(a - limit + 3.55), 0) if limit > 0 else 0
        return cj.poisson(y, jnp.exp(a + bump / 2))

    return {
        "mle": lambda: cj.mle(loglik, np.array([4.0]), LINE),
        "family": lambda: fit_table(COUNTS, cj.zero_truncated(law)),
    }


@pytest.mark.parametrize("name", ["mle", "family"])
def test_a_checkpoint_notices_an_edit_that_leaves_the_estimate(name, tmp_path):
    first, again, edited = (edited_below(limit)[name]() for limit in (-9.0, -9.0, 3.4))
    assert np.ravel(edited.params) == pytest.approx(np.ravel(first.params))
    seed = first.bootstrap(100, seed=1, checkpoint=tmp_path).seed
    assert again.bootstrap(120, checkpoint=tmp_path).seed == seed
    with pytest.raises(cj.InputError, match="function has been edited"):
        edited.bootstrap(200, checkpoint=tmp_path)
    assert held(tmp_path) == list(range(120))


def test_a_checkpoint_leaves_other_files_alone(tmp_path):
    np.savez(tmp_path / "capjax-results.npz", N=[1.0])
    (tmp_path / "capjax-folder.npz").mkdir()
    fit_table(COUNTS).bootstrap(5, checkpoint=tmp_path)
    assert np.load(tmp_path / "capjax-results.npz")["N"] == 1


def test_writers_that_begin_together_agree_on_one_seed(tmp_path, monkeypatch):
    together, begun, begin = threading.Barrier(3), set(), Checkpoint.begin

    def late(self, seed):  # All have found the folder empty by now.
        if threading.get_ident() not in begun:
            begun.add(threading.get_ident())
            together.wait(60)
        return begin(self, seed)

    monkeypatch.setattr(Checkpoint, "begin", late)
    fit = fit_table(COUNTS)
    with ThreadPoolExecutor(3) as pool:
        seeds = set(pool.map(lambda _: fit.bootstrap(20, checkpoint=tmp_path).seed, range(3)))
    monkeypatch.undo()
    assert seeds == {fit.bootstrap(30, checkpoint=tmp_path).seed}


@pytest.mark.skipif(sys.platform == "win32", reason="Modes of files.")
def test_the_cache_of_programs_is_private(tmp_path):
    modes = {"empty": 0o755, "used": 0o755, "open": 0o777}
    for name, mode in modes.items():
        (tmp_path / name).mkdir()
        (tmp_path / name).chmod(mode)
    (tmp_path / "used" / "notes.txt").touch()
    code = """
import capjax, jax
for i, name in enumerate(["new", "empty", "used", "open"]):
    print(capjax.enable_compilation_cache(name))
    jax.jit(lambda x: x + i)(1.0)
"""
    end = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, text=True, capture_output=True)
    assert list(map(Path, end.stdout.split())) == [
        Path("new"),
        Path("empty"),
        Path("used/compiled"),
    ]
    for folder in (tmp_path / name for name in end.stdout.split()):
        assert (folder.stat().st_mode & 0o777, any(folder.glob("*-cache"))) == (0o700, True)
    assert "Others can write to 'open'" in end.stderr
    assert (tmp_path / "used").stat().st_mode & 0o777 == 0o755


@pytest.mark.skipif(sys.platform == "win32", reason="Modes of files.")
def test_a_default_cache_that_a_group_could_write_starts_afresh(tmp_path):
    (folder := tmp_path / "compiled").mkdir()
    folder.chmod(0o775)
    (folder / f"jit_f-{'0' * 64}-cache").write_bytes(zlib.compress(b"Anyone may have left this."))
    code = "import capjax; capjax.enable_compilation_cache()"
    environment = {**os.environ, "CAPJAX_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert folder.stat().st_mode & 0o777 == 0o700
    assert not list(folder.glob("*-cache"))
