"""A formula on many lists, which lists only the classes of histories that it tells apart."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import capjax as cj
from capjax.tables.histories import classes

pytestmark = pytest.mark.filterwarnings("ignore::capjax.BoundaryWarning")


def study(n_lists, chance, size=700):
    rng = np.random.default_rng(n_lists)
    on = rng.random((size, n_lists)) < chance * rng.lognormal(0, 0.3, (size, 1))
    lists = [f"L{j + 1}" for j in range(n_lists)]
    data = pd.DataFrame(on * 1, columns=lists).assign(sex=rng.choice(["f", "m"], size))
    return data[on.any(axis=1)], lists


@pytest.mark.parametrize("n_lists", [24, 100])
def test_a_shared_chance_is_the_truncated_binomial_fit(n_lists):
    data, lists = study(n_lists, 2 / n_lists)
    k = data[lists].sum(axis=1)
    p = optimize.brentq(lambda p: n_lists * p / (1 - (1 - p) ** n_lists) - k.mean(), 1e-6, 0.5)
    seen = 1 - (1 - p) ** n_lists
    llf = (k * math.log(p) + (n_lists - k) * math.log1p(-p) - math.log(seen)).sum()
    fit = cj.estimate_from_lists("~ n_lists", data, lists)
    assert_allclose([fit.popsize.estimate, fit.llf], [len(k) / seen, llf], rtol=1e-9)
    expected = len(k) / seen * stats.binom.pmf(np.arange(8), n_lists, p)
    assert_allclose(fit.marginal_frequencies()["fitted"][:8], expected, rtol=1e-7)
    assert "overlaps" in fit.check().table.index


@pytest.mark.parametrize(
    ("formula", "heterogeneity", "status"),
    [
        ("~ n_lists + L2 * L5", "darroch", "converged"),
        ("~ n_lists * sex", "chao", "converged"),
        ("~ n_lists + L1 + L1:L7", None, "boundary"),
    ],
)
def test_classes_give_what_all_histories_give(formula, heterogeneity, status, monkeypatch):
    data, lists = study(7, 0.2)
    data = data[data["L1"] * data["L7"] == 0]

    def results():
        fit = cj.estimate_from_lists(formula, data, lists, heterogeneity=heterogeneity)
        assert fit.status == status
        numbers = [fit.popsize.estimate, fit.popsize.se, fit.llf, fit.deviance, fit.df_resid]
        numbers += [*fit.params, *fit.popsize.interval("profile"), *fit.overlaps()["fitted"]]
        numbers += [*fit.marginal_frequencies()["fitted"], *fit.bootstrap(20, seed=1).replicates]
        return numbers, fit.message, fit.check().table.to_dict()

    numbers, *words = results()
    monkeypatch.setattr(classes, "_FEW_LISTS", len(lists))
    listed, *same = results()
    assert_allclose(numbers, listed, rtol=1e-7, atol=1e-9)
    assert words == same


def test_a_checkpoint_knows_a_formula_by_all_its_histories(tmp_path, monkeypatch):
    def replicates():
        fit = cj.estimate_from_lists("~ n_lists", *study(7, 0.2))
        return fit.bootstrap(20, seed=1, checkpoint=tmp_path).replicates

    first = replicates()
    monkeypatch.setattr(classes, "_FEW_LISTS", 7)
    assert np.array_equal(replicates(), first)


def test_terms_of_chaos_that_no_unit_has_are_held():
    data, lists = study(24, 0.08)
    fit = cj.estimate_from_lists("~ n_lists", data, lists, heterogeneity="chao")
    f = np.bincount(data[lists].sum(axis=1))
    assert fit.converged
    assert not fit.params[f"chao{len(f)}" :].any()
    assert_allclose(fit.popsize.estimate, len(data) + 23 / 24 * f[1] ** 2 / (2 * f[2]), rtol=0.02)


def test_no_recapture_on_many_lists_is_named():
    lists = [f"L{j + 1}" for j in range(30)]
    fit = cj.estimate_from_lists("~ n_lists", pd.DataFrame(np.eye(30), columns=lists), lists)
    assert fit.verdict == "infinite"
    assert "no unit is on L1 and L2, or the like" in fit.message


def test_a_history_at_which_a_term_is_undefined_is_named():
    with pytest.raises(cj.InputError, match="history 0000000"):
        cj.estimate_from_lists("~ log(n_lists)", *study(7, 0.2))


@pytest.mark.parametrize(
    ("formula", "n_lists", "heterogeneity", "message"),
    [
        ("~ .", 24, None, "names 24 of the 24 lists.*too many.*log_prob.*n_lists"),
        (f"~ I({' + '.join(f'L{j + 1}' for j in range(23))})", 23, None, "8,388,608 histories"),
        ("~ n_lists", 40, "poisson2", "too wide a range.*darroch"),
    ],
)
def test_what_is_too_large_is_refused(formula, n_lists, heterogeneity, message):
    with pytest.raises(cj.InputError, match=message):
        cj.estimate_from_lists(formula, *study(n_lists, 0.1), heterogeneity=heterogeneity)
