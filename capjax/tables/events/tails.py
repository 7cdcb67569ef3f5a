"""How seldom a long tail leaves a gap below its largest counts."""

import numpy as np

_TAIL = 20  # The units below a gap from which the weight of the tail is estimated.


def chance_of_gap(counts: np.ndarray, units: np.ndarray, first: int) -> float:
    """Return the chance of the gap below `counts[first]`, given the units at each rising count.

    Under a Pareto tail, j log(y_j / y_j+1) for the j-th largest are exponential (Renyi, 1953).
    With their mean estimated from k of them (Hill, 1975), one exceeds s with the chance
    (1 + s / (k mean))^-k. Half a unit allows for the rounding of counts.
    """
    below = counts[:first][::-1]
    taken = np.diff(np.minimum(np.cumsum(units[:first][::-1]), _TAIL), prepend=0)
    total = taken @ np.log(below / (below[taken > 0][-1] - 0.5))
    spacing = units[first:].sum() * np.log(counts[first] / (below[0] + 0.5))
    return float((1 + spacing / total) ** -taken.sum())
