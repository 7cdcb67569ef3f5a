"""A message names the true cause, and only remedies that can work."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import fit_table

import capjax as cj

NO_TWOS = [14, 0, 2, 0, 3]
LONG_TAIL = [100, 15, 6, 3, 2, 1, 1, 1]


def said(call, *args, category=cj.BoundaryWarning, **options):
    with pytest.warns(category) as caught:
        call(*args, **options)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("table", "family", "options", "right", "wrong"),
    [
        (NO_TWOS, "chao", {}, "No unit was seen exactly twice", "more than once"),
        (NO_TWOS, "chao", {}, "family that uses the larger counts", "profile"),
        (NO_TWOS, "ztpoisson", {"max_count": 2}, "Raise `max_count`", "more than once"),
        ([14], "chao", {}, "No unit was seen more than once", "Choose"),
        ([14], "ztpoisson", {}, '"profile") gives a lower limit', "Choose"),
        ([14], "ztpoisson", {"weight_type": "prior"}, "jeffreys", "profile"),
        ([9, 5], "zotpoisson", {}, "than twice. Choose a family that uses the ones", "simpler"),
        (LONG_TAIL, "ztnegbin", {}, "reach 8 and set no limit to alpha", "No unit"),
        (LONG_TAIL, "ztnegbin", {}, 'fixed={"alpha": ...}', "formula"),
        ([0, 14, 0, 3], "chao", {}, "No unit was seen exactly once", "merge"),
    ],
)
def test_why_a_fit_is_at_a_boundary(table, family, options, right, wrong):
    text = said(fit_table, table, family, **options)
    assert right in text
    assert wrong not in text


def test_a_level_without_twos():
    data = {"y": [1, 2, 3, 1, 4], "n": [30, 10, 4, 9, 3], "g": list("aaabb")}
    text = said(cj.estimate_popsize, "y ~ g", data, "chao", weights="n")
    assert "level 'b' of g, so N is infinite. No unit there was seen exactly twice" in text


def test_a_level_without_recaptures_is_named_beside_a_long_tail():
    data = {"y": [*range(1, 9), 1], "n": [*LONG_TAIL, 20], "g": list("aaaaaaaab")}
    text = said(cj.estimate_popsize, "y ~ g", data, "ztnegbin", weights="n")
    assert "long tail. No unit in level 'b' of g was seen more than once" in text
    assert "or merge sparse levels" in text


def test_rows_that_are_no_level_cannot_be_merged():
    data = {"x": np.linspace(0, 1, 60), "y": [1] * 59 + [2]}
    assert "Drop the term that sets those rows apart" in said(cj.estimate_popsize, "y ~ x", data)


def test_a_glm_of_zeros_has_no_levels_to_merge():
    assert "every row, check the response" in said(cj.glm, "y ~ 1", {"y": [0, 0, 0]})


@pytest.mark.filterwarnings("ignore:The likelihood keeps rising")
@pytest.mark.parametrize(
    ("table", "family", "cause", "remedy"),
    [
        (LONG_TAIL, "ztnegbin", "alpha tending to infinity", "Choose a family without alpha"),
        ([90, 1], "ztnegbin", "too few recaptures", "Pass penalty"),
        ([14, 1, 0, 9], "chao", "too few units seen exactly twice", "Choose a family that uses"),
    ],
)
def test_why_replicates_are_infinite(table, family, cause, remedy):
    text = said(fit_table(table, family).bootstrap, 40, kind="nonparametric", seed=1)
    assert f"The cause is {cause} in the whole sample (100% of them). {remedy}" in text


@pytest.mark.filterwarnings("ignore:The likelihood keeps rising")
def test_the_causes_cover_all_infinite_replicates_and_the_main_one_leads():
    f = [1500, 150, 35, 13, 3, 2, 1, 150, 2]
    table = {"y": [*range(1, 8), 1, 2], "g": list("aaaaaaabb"), "f": f}
    text = said(cj.estimate_popsize("y ~ g", table, "ztnegbin", weights="f").bootstrap, 200, seed=1)
    shares = list(map(int, re.findall(r"\((\d+)% of them\)", text)))
    assert re.search("The cause is alpha tending to infinity .*; or too few recaptures in", text)
    assert shares == sorted(shares, reverse=True)
    assert sum(shares) == 100


def test_many_rare_levels_are_one_cause():
    table = {"y": [1, 2] * 40, "g": np.repeat([f"g{i}" for i in range(40)], 2), "f": [20, 4] * 40}
    text = said(cj.estimate_popsize("y ~ g", table, weights="f").bootstrap, 200, seed=1)
    assert re.search(r"is too few recaptures in level 'g.* more: in all, 100% of them", text)


@pytest.mark.filterwarnings("ignore::capjax.BoundaryWarning")
def test_why_replicates_fail():
    boot = fit_table([1, 1]).bootstrap
    text = said(boot, 200, kind="semiparametric", seed=1, category=cj.ConvergenceWarning)
    assert re.search(r"Of those, no count with y >= 1 was drawn in \d+\.$", text)
    ratios = cj.ratio_regression("y ~ 1", {"y": range(1, 6)}, weights=[50, 20, 9, 1, 1], model="M1")
    text = said(ratios.bootstrap, 50, seed=1, category=cj.ConvergenceWarning)
    assert "too few pairs of neighbouring counts" in text


Y = np.round(np.random.default_rng(3).normal(0.5, 0.12, 20), 2)
TERMS = ("normal", "log", "pole", "valley", "line", "cubic", "peak")


def mixed(p, data):
    """Any sum of a few objectives, so that all share one compiled program."""
    a, b, c = p["a"], p["b"], data["c"]

    def term(name, function):
        on = c[TERMS.index(name)]
        return on * function(jnp.where(on == 0, 1.0, a), jnp.where(on == 0, 1.0, b))

    return (
        term("normal", lambda a, b: jnp.sum(-jnp.log(b) - ((data["y"] - a) / b) ** 2 / 2))
        + term("log", lambda a, b: jnp.log(a) - (b - 1) ** 2)
        + term("pole", lambda a, b: -jnp.log(2.3 - a) - (b - 1) ** 2)
        + term("valley", lambda a, b: -100 * (b - a**2) ** 2 - (1 - a) ** 2)
        + term("line", lambda a, b: a + (1 - a) ** 2)
        + term("cubic", lambda a, b: a**3 - 3 * a - (b - 1) ** 2)
        + term("peak", lambda a, b: jnp.log(a) - a)
    )


def ended(start, terms, limit=None, low=-1e300, method="newton"):
    data = {"y": Y, "c": np.array([terms.get(name, 0.0) for name in TERMS], dtype=float)}
    options = {"bounds": {"b": (low, None)}, "control": cj.Control(max_iter=limit)}
    with pytest.warns(cj.ConvergenceWarning):
        return cj.mle(mixed, dict(zip("ab", start, strict=True)), data, method=method, **options)


@pytest.mark.parametrize("options", [{}, {"limit": 3}, {"low": 0.0}, {"method": "bfgs"}])
@pytest.mark.parametrize("start", [(0.0, 1.0), (0.5, 0.1), (5.0, 10.0), (Y.mean(), Y.std())])
def test_a_negated_likelihood_has_no_maximum(start, options):
    fit = ended(start, {"normal": -1}, **options)
    assert fit.status == "nonfinite_value"
    assert "has no maximum: it rises without limit as" in fit.message
    assert "b tends to" in fit.message
    assert "Check the sign" in fit.message


@pytest.mark.parametrize(
    ("terms", "limit"),
    [
        ({"log": 1}, "a tends to infinity"),
        ({"pole": 1}, "a tends to 2.3"),
    ],
)
def test_only_what_runs_away_is_named(terms, limit):
    for start in [(1.0, 0.0), (0.1, 3.0)]:
        assert f"without limit as {limit}. " in ended(start, terms).message


@pytest.mark.parametrize(
    ("start", "terms", "limit"),
    [
        ((-1e3, 1e3), {"valley": 1}, None),
        ((-1.2, 1.0), {"valley": 1}, 3),
        ((0.0, 0.0), {"valley": 1, "line": 1 - 1e-6}, None),  # The top is at a = 500,000.
        ((1.0, 0.0), {"valley": 1, "line": 1}, None),  # It rises for ever, along a parabola.
        ((1e4, 1e-3), {"normal": 1}, 3),
        ((-30.0, 1.0), {"cubic": 1}, 3),  # On the way to a local maximum.
    ],
)
def test_a_fit_that_lacks_iterations_says_so(start, terms, limit):
    assert "iteration limit" in ended(start, terms, limit).message


def test_a_rise_from_a_tiny_start_is_followed_to_its_end():
    """The sum is log(a) - a, and is flat in b."""
    assert ended((1e-90, 1.0), {"peak": 1}).status == "singular"


CURVE = pd.DataFrame({"x": [1.0, 2, 3], "y": [2.0, 3, 5]})
CALLERS = {
    "delta_method": lambda f: fit_table([50, 20, 5]).delta_method(f),
    "mle": lambda f: cj.mle(f, 1.0),
    "gradient": lambda f: cj.check_gradient(jnp.sin, 1.0, gradient=f),
    "hessian": lambda f: cj.check_gradient(jnp.sin, 1.0, hessian=f),
    "model": lambda f: cj.nls(f, CURVE, {"a": 1.0}),
    "formula": lambda f: cj.nls("y ~ a * f(x)", CURVE, {"a": 1.0}, functions={"f": f}),
    "arrays": lambda f: cj.nls_arrays(f, None, CURVE["y"].to_numpy(), 1.0),
    "rule": lambda f: cj.nls(
        "y ~ f(x, a)", CURVE, functions={"f": cj.self_starting(lambda x, y: f())(lambda x, a: a)}
    ),
}


@pytest.mark.parametrize("caller", CALLERS)
@pytest.mark.parametrize(
    ("value", "message"),
    [
        (None, "returned None. It needs a `return`"),
        ("1.5", "not the text '1.5'"),
        ([1.0, None], "not a list that holds None"),
        ((), "not an empty tuple"),
        (np.ones(1) * 1j, "not complex128 values"),
        (np.ones(0), "not an empty array"),
    ],
)
def test_a_function_that_returns_no_numbers_is_named(caller, value, message):
    with pytest.raises(cj.InputError, match=message):
        CALLERS[caller](lambda *args: value)


@pytest.mark.parametrize(
    ("caller", "value", "message"),
    [
        ("mle", (1.0, np.ones(2)), "a tuple of arrays of different shapes"),
        ("mle", {"llf": 1.0}, "an object of type dict"),
        ("delta_method", {"a": 1.0, "b": None}, "a dict that holds None"),
    ],
)
def test_a_function_that_returns_several_things_is_named(caller, value, message):
    with pytest.raises(cj.InputError, match=message):
        CALLERS[caller](lambda *args: value)


def test_delta_method_needs_a_function():
    with pytest.raises(cj.InputError, match="takes a function of the parameters, not 'a / b'"):
        CALLERS["delta_method"]("a / b")


def test_a_log_probability_or_a_link_without_a_return_is_named():
    table = {"y": [1, 1, 2]}
    law = cj.zero_truncated(cj.distribution(lam="log")(lambda y, lam: None))
    with pytest.raises(cj.InputError, match=r"The log-probability .* returned None"):
        cj.estimate_popsize("y ~ 1", table, law)
    with pytest.raises(cj.InputError, match="The link mine returned None"):
        cj.estimate_popsize("y ~ 1", table, links={"lam": cj.Link("mine", lambda eta: None)})
