"""The names of the methods, and the settings that apply to each."""

from collections.abc import Collection
from typing import TYPE_CHECKING, TypeAlias

from capjax.errors import InputError, choose
from capjax.remedies import control_setting, either
from capjax.solvers.control import Control

if TYPE_CHECKING:
    import optax

Method: TypeAlias = "str | optax.GradientTransformation"

SECOND_ORDER = ("newton", "marquardt", "bhhh")
OPTAX = ("lbfgs", "sgd", "adam")
SCIPY_LOCAL = ("bfgs", "cg", "nelder-mead")
SCIPY_GLOBAL = ("annealing", "differential-evolution")
GENERAL = (*SECOND_ORDER, *OPTAX, *SCIPY_LOCAL, *SCIPY_GLOBAL)
"""The methods that apply to every problem."""
REGRESSION = (*GENERAL, "irls")
LEAST_SQUARES = ("levenberg-marquardt", "gauss-newton")

_ALIASES = {"nr": "newton", "nm": "nelder-mead", "sann": "annealing", "lm": "levenberg-marquardt"}


def as_method(method: Method, control: Control, known: Collection[str] = GENERAL) -> Method:
    """Return an optax optimiser or a name's standard spelling, and refuse unused settings."""
    is_optimizer = isinstance(method, tuple) and {"init", "update"} <= set(dir(method))
    if is_optimizer and "adam" in known:
        return method
    if isinstance(method, str):
        method = method.casefold().replace("_", "-")
        method = _ALIASES.get(method, method)
    method = choose("method", method, known)
    unused = [] if method in OPTAX else ["batch_size", "clip", "patience"]
    for name in unused + ["momentum"] * (method in LEAST_SQUARES):
        if getattr(control, name):
            raise InputError(
                f"{control_setting(name)} has no effect on the method {method!r}. Use "
                + either('"sgd", "adam" or an optax optimiser.', "--method sgd or adam.")
            )
    return method
