"""formulaic is used in one module. Each test fails if one of its private keywords moves."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import capjax
from capjax.tables.formulas import coding

X = np.array([1.0, 2, 4, 7, 11, 16])


def test_no_other_module_imports_formulaic():
    files = Path(capjax.__file__).parent.rglob("*.py")
    phrases = ("from formulaic", "import formulaic")
    users = [file for file in files if any(p in file.read_text("utf-8") for p in phrases)]
    assert users == [Path(coding.__file__)]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {"df": 4}) for name in ("bs", "cr", "cc")),
        ("poly", {}),
        ("scale", {}),
        ("center", {}),
    ],
)
def test_a_transform_learns_into_the_state_and_reads_it_again(name, options):
    def columns(x, state):
        variables = {"v": coding.transformed(name, state, x, **options)}
        return coding.crossed(coding.crossing_of([("v",)]), variables, len(x))[0]

    state = {}
    whole = columns(X, state)
    np.testing.assert_allclose(columns(X[1:], state), whole[:, 1:], atol=1e-14)
    assert not np.allclose(columns(X[1:], {}), whole[:, 1:])


def test_terms_stay_in_the_order_given():
    variables = {"x": X, "g": pd.Series(list("ababab"), dtype="category")}
    names = coding.crossed(coding.crossing_of([(), ("x", "g"), ("g",)]), variables, 6)[1]
    assert names == [["Intercept"], ["x:g[a]", "x:g[b]"], ["g[T.b]"]]
