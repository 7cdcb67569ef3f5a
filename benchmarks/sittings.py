"""What `waits` times: scripts and commands, and the files that they read."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd

import capjax as cj
from benchmarks import laws

_LARGE = 30_000  # Members, of whom about 17,000 are seen.
_LAWS = ("inverse_gaussian", "waring", "discrete_weibull")
_IMPORTS_OF_A_LAW = """\
from typing import Any
import jax, jax.numpy as jnp, jax.scipy.stats as jst, capjax as cj
from jax.scipy.special import *
"""

# Either size of each input has the same columns.
_COUNTS = "y ~ sex + region + age"
_LISTS = "A,B,C,D"
_FIT = f'fit = cj.estimate_popsize("{_COUNTS}", counts(), "ztnegbin")'
_OF_LISTS = 'fit = cj.estimate_from_lists("~ . + A:B + n_lists:age", lists(), list("ABCD"))'
_NORMAL = 'lambda p, d: -jnp.log(p["s"]) - ((d["age"] - p["m"]) / p["s"]) ** 2 / 2'
_INFERENCE = 'show(fit); fit.conf_int("profile"); show(fit.bootstrap(replicates, seed=1))'

_SCRIPTS = {
    "read": 'cj.read_table(f"counts-{size}.csv")',
    "summary": f"{_FIT}; show(fit)",
    "plot": f'{_FIT}; fit.plot()[0, 0].figure.savefig("fit.png")',
    "predict": f'{_FIT}; fit.predict(se=True); fit.residuals("deviance"); fit.simulate(10)',
    "strata": f"{_FIT}; fit.strata(); fit.drop1(); fit.goodness_of_fit()",
    "profile": f'{_FIT}; fit.popsize.interval("profile")',
    "bootstrap": f"{_FIT}; show(fit.bootstrap(replicates, seed=1))",
    "influence": f'{_FIT}; fit.influence("exact" if size == "small" else "one_step")',
    "jeffreys": f'show(cj.estimate_popsize("{_COUNTS}", counts(), "ztgeom", penalty="jeffreys"))',
    "compare": 'fit = cj.compare("y ~ sex + region", counts()); show(fit)\n'
    'fit.bootstrap(replicates, seed=1).interval("bca")',
    "coverage": f"{_FIT}; show(cj.coverage(fit, replicates // 10, seed=1))",
    "ratio": 'fit = cj.ratio_regression("y ~ 1", counts()); show(fit); show(fit.bootstrap())',
    "lists": f'{_OF_LISTS}; show(fit); fit.popsize.interval("profile")\n'
    "show(fit.bootstrap(replicates, seed=1))",
    "search": 'fit = cj.compare_lists(lists(), list("ABCD")); show(fit.bootstrap(2000, seed=1))',
    "glm": f'fit = cj.glm("{_COUNTS}", counts(), family="poisson"); {_INFERENCE}',
    "mle": f'import jax.numpy as jnp; start = {{"m": 30.0, "s": 10.0}}\n'
    f'fit = cj.mle({_NORMAL}, start, counts()[["age"]]); {_INFERENCE}',
    "nls": f'fit = cj.nls("y ~ a * exp(b * age)", counts(), {{"a": 1, "b": 0}}); {_INFERENCE}',
}
_PREAMBLE = """\
import sys, warnings, pandas as pd, capjax as cj
warnings.simplefilter("ignore")
size = sys.argv[1]
replicates = 2000 if size == "small" else 200
counts = lambda: pd.read_csv(f"counts-{size}.csv")
lists = lambda: pd.read_csv(f"lists-{size}.csv")
show = lambda result: print(result.summary())
"""
_OF_A_FAMILY = f"""
fit = cj.estimate_popsize("{_COUNTS}", counts(), family); show(fit); fit.plot()
show(fit.bootstrap(200 if size == "small" else 20, seed=1))
"""

_ESTIMATE = ("estimate", "counts-{size}.csv")
_REPLICATES = ("--bootstrap", "{replicates}", "--seed", "1")
_COMMANDS = {
    "summary": (*_ESTIMATE, _COUNTS, "--family", "ztnegbin"),
    "report": (*_ESTIMATE, _COUNTS, "--strata", "region", *_REPLICATES, "-o", "report.html"),
    "compare": (*_ESTIMATE, "y ~ sex + region", "--family", "broad", *_REPLICATES),
    "own-family": (*_ESTIMATE, _COUNTS, "--family", "waring.py", "--interval", "profile"),
    "lists": ("lists", "lists-{size}.csv", "--lists", _LISTS, *_REPLICATES, "--interval", "bca"),
}


def sittings() -> dict[str, list[str]]:
    """Give the arguments of Python for each sitting, under a name such as "plot/python/small"."""
    families = {name: f"family = {name!r}" for name in ("ztpoisson_lognormal", "ztcom_poisson")}
    families |= {n: f"from {n} import {n}; family = cj.zero_truncated({n})" for n in _LAWS}
    scripts = _SCRIPTS | {name: family + _OF_A_FAMILY for name, family in families.items()}
    found = {"demo/command/small": ["-m", "capjax", "demo"]}
    for size, replicates in (("small", 2000), ("large", 200)):
        for name, script in scripts.items():
            found[f"{name}/python/{size}"] = ["-c", _PREAMBLE + script, size]
        for name, words in _COMMANDS.items():
            filled = (word.format(size=size, replicates=replicates) for word in words)
            found[f"{name}/command/{size}"] = ["-m", "capjax", *filled]
    return found


def write_inputs(folder: Path) -> None:
    """Write the tables and the families. Only the small tables have whole ages."""
    rng = np.random.default_rng(0)
    for size, members in (("small", 2000), ("large", _LARGE)):
        age = rng.uniform(18, 70, members).round(0 if size == "small" else 6)
        sex, region = rng.integers(2, size=members), rng.integers(3, size=members)
        rate = np.exp(0.3 * sex + 0.2 * region - 0.01 * age) * rng.gamma(2, 0.6, members)
        people = pd.DataFrame(
            {"sex": np.array(["f", "m"])[sex], "region": np.array(list("NES"))[region], "age": age}
        )
        counts = people.assign(y=rng.poisson(rate)).query("y > 0")
        counts.to_csv(folder / f"counts-{size}.csv", index=False)
        on = rng.random((members, 4)) > np.exp(-np.outer(rate, [0.2, 0.3, 0.25, 0.15]))
        listed = people.join(pd.DataFrame(on.astype(int), columns=_LISTS.split(",")))
        listed[on.any(axis=1)].to_csv(folder / f"lists-{size}.csv", index=False)
    for name in _LAWS:
        law: cj.Distribution = getattr(laws, name)
        source = inspect.getsource(law.rule.function)  # type: ignore[attr-defined]
        (folder / f"{name}.py").write_text(_IMPORTS_OF_A_LAW + source)
