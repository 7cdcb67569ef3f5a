"""Population sizes, maximum likelihood and fast bootstraps from a log-likelihood alone.

The names listed here are the whole public surface. Each is imported on first use, so that a
program pays only for what it needs.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "": ("datasets",),
    "engine.arrays": ("ArrayFit", "fit_arrays"),
    "engine.compiling": ("enable_compilation_cache",),
    "errors": (
        "BoundaryWarning",
        "CapjaxWarning",
        "ConvergenceWarning",
        "DataWarning",
        "InputError",
    ),
    "families": ("links",),
    "families.catalogue": ("get_family",),
    "families.counts": ("geom", "negbin", "poisson"),
    "families.distribution": ("Distribution", "distribution"),
    "families.family": ("Family",),
    "families.links": ("Link",),
    "families.modifiers": ("one_hurdle", "one_inflated", "zero_one_truncated", "zero_truncated"),
    "families.special": ("log_factorial", "log_rising"),
    "families.further": (
        "binomial",
        "com_poisson",
        "generalized_poisson",
        "poisson_lindley",
        "poisson_lognormal",
        "poisson_mixture",
    ),
    "inference.nested": ("lr_test", "wald_test"),
    "models.checks": ("check_gradient",),
    "models.glm": ("glm",),
    "models.mle": ("maximize", "mle"),
    "models.nls": ("nls",),
    "models.nls_arrays": ("nls_arrays",),
    "models.self_start": ("self_starting",),
    "popsize.checking": ("check_family",),
    "popsize.compare": ("compare",),
    "popsize.coverage": ("coverage",),
    "popsize.ratio": ("ratio_regression",),
    "tables.events": ("count_sightings",),
    "tables.reading": ("read_table",),
    "popsize.estimate": ("estimate_popsize",),
    "popsize.replicates": ("PopsizeBootstrap",),
    "popsize.result": ("PopsizeResult",),
    "popsize.size": ("PopulationSize",),
    "solvers.control": ("Control",),
    "solvers.status": ("Status",),
}
_HOME_OF = {name: f"capjax.{home}".rstrip(".") for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'capjax' has no attribute {name!r}")
    home = importlib.import_module(_HOME_OF[name])
    value = vars(home).get(name) or importlib.import_module(f"{home.__name__}.{name}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
