"""Settings shared by the tests and by the examples in docstrings."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import numpy as np
import pandas as pd
import pytest

import capjax


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(cj=capjax, jax=jax, jnp=jax.numpy, np=np, pd=pd)
