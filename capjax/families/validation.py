"""Checks of a user's function, made once and before any fit, with errors in the user's terms."""

from functools import lru_cache

import numpy as np

from capjax.errors import InputError
from capjax.families.catalogue import is_builtin
from capjax.families.exponential import ExponentialFamily
from capjax.families.family import Family, start_predictors
from capjax.families.support import Window
from capjax.families.tabulation import MASS_ERROR, total_mass
from capjax.runtime.tracing import check_traceable
from capjax.typing import Float


def check_scalar(family: Family) -> None:
    """Refuse a log-probability that cannot be traced, or that gives several numbers."""
    declared = family.distribution.root
    params = (np.float64(0.5),) * len(declared.parameters)
    name = f"The log-probability {declared.name}"
    _, shape = check_traceable(name, lambda p, y: declared.rule(p, y), params, np.float64(1))
    if shape != ():
        raise InputError(f"{name} must return one number for one count, not the shape {shape}.")


@lru_cache(maxsize=256)
def check_distribution(family: Family) -> None:
    """Refuse a log-probability that cannot be traced, or that does not sum to one."""
    if not is_builtin(family.distribution):
        check_scalar(family)
        check_mass(family, next(start_predictors(family))[:, None])


def check_mass(family: Family, eta: Float[np.ndarray, "m rows"]) -> None:
    """Refuse a user's distribution whose mass is not one at these predictors."""
    declared = family.distribution.root
    if is_builtin(declared) or isinstance(family, ExponentialFamily) or not declared.normalized:
        return
    mass = total_mass(family, eta, Window())
    unsummed = np.where(mass.finished, 0, 1 - np.minimum(mass.value, 1))
    wrong = np.flatnonzero(np.abs(mass.value - 1) > MASS_ERROR + unsummed)
    if wrong.size:
        pairs = zip(family.parameters, mass.params[:, wrong[0]], strict=True)
        at = ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
        raise InputError(
            f"The probabilities of {declared.name} sum to {mass.value[wrong[0]]:.7g} at {at}, not "
            "to one. Return the log-probability of the whole population, zero included and with "
            "its constants, or declare @cj.distribution(..., normalized=False)."
        )
