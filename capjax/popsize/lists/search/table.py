"""The figures and the verdict of every model that a search fitted to the original data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy

from capjax.popsize.criteria import price
from capjax.popsize.estimator import VERDICTS, verdicts
from capjax.popsize.lists.search import hierarchy
from capjax.popsize.lists.search.choice import Search, admissible, in_the_limit
from capjax.popsize.lists.search.hierarchy import Model
from capjax.solvers.status import Status
from capjax.typing import Mask


def model_table(search: Search, counts: np.ndarray, lists: Sequence[str]) -> pd.DataFrame:
    """Give each model a row, in the order of the search. `counts` has the units of each history."""
    models, fits, _ = search.tried
    n, filled = counts.sum(), counts > 0
    is_admissible = admissible(search.tried, counts)
    limits = np.zeros(len(models))
    for i in np.flatnonzero(~is_admissible).tolist():
        limits[i] = hierarchy.limit_of_log_unseen(models[i], filled)
    unseen, is_settled = in_the_limit(fits, limits)
    verdict = np.array(VERDICTS)[verdicts(unseen, is_settled)]

    n_free = np.array(list(map(len, models))) - 1
    deviance = np.where(fits.is_settled, fits.deviance, np.nan)
    llf = scipy.special.xlogy(counts, counts / n).sum() - deviance / 2
    criteria = {name: price(name, n) * n_free - 2 * llf for name in ("aic", "bic")}
    ranked = is_admissible & fits.is_settled
    columns = {
        "n_free": n_free,
        "llf": llf,
        "deviance": deviance,
        **criteria,
        "status": _statuses(verdict, is_admissible & [_all_overlap(m, filled) for m in models]),
        "verdict": verdict,
        "estimate": n + unseen,
        "se": np.where(limits == 0, np.sqrt(unseen**2 * fits.variance + unseen), unseen),
        "ranked": ranked,
    }
    names = pd.Index([hierarchy.name_of(model, lists) for model in models], name="candidate")
    return pd.DataFrame(columns, index=names)


def _all_overlap(model: Model, filled: Mask) -> bool:
    return bool(hierarchy.reduced(np.array(model), filled).has_units.all())


def _statuses(verdict: np.ndarray, is_interior: np.ndarray) -> np.ndarray:
    """Return the status that each model's own fit would have."""
    cases = [verdict == "failed", verdict == "unidentified", is_interior]
    return np.select(cases, [Status.MAX_ITER, Status.SINGULAR, Status.CONVERGED], Status.BOUNDARY)
