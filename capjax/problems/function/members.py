"""A function's derivatives for many replicates at once, whose solver runs on the host."""

from collections.abc import Callable, Hashable
from operator import itemgetter

import jax
import numpy as np

from capjax.runtime.compiling import Tuning, compiled
from capjax.runtime.devices import power_of_two_below
from capjax.runtime.planner import Cost
from capjax.typing import T

_NUMBERS_A_CALL = 2**17  # They outweigh Python, and a last straggler wastes little.
_MOST_A_CALL = 128
_PASSES = 6  # Of a usual replicate.
_SECONDS_A_PASS = 1e-5  # Of the solver,
_SECONDS_AN_ENTRY = 1e-7  # with this much more for each entry of the information,
_SECONDS_A_NUMBER = 4e-9  # and of the objective, for each term and parameter.


def each_member(
    function: Callable[..., T], setting: Hashable, shared: object, own: object, numbers: int
) -> T:
    """Map `function(setting, shared, own)` over the first axis of `own`, by one small program.

    `numbers` is about how many a member computes, which alone decides the size of a call.
    """
    count = len(jax.tree.leaves(own)[0])
    size = min(_MOST_A_CALL, power_of_two_below(_NUMBERS_A_CALL // max(numbers, 1)))
    calls = (np.arange(low, low + size).clip(max=count - 1) for low in range(0, count, size))
    parts = _mapped.each(
        (function, setting, shared, jax.tree.map(itemgetter(rows), own)) for rows in calls
    )
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def cost_of(loop: Hashable, n_terms: int, dim: int) -> Cost:
    """Estimate the refit of a function of so many terms. `loop` identifies its compiled form."""
    each = _SECONDS_A_PASS + _SECONDS_AN_ENTRY * dim**2 + _SECONDS_A_NUMBER * n_terms * dim
    return Cost(loop, _PASSES * each)


@compiled(static=2, tuning=lambda *_: Tuning(is_batch=True))
def _mapped(function: Callable[..., T], setting: Hashable, shared: object, own: object) -> T:
    return jax.vmap(lambda own: function(setting, shared, own))(own)
