"""The settings of a fit."""

from dataclasses import dataclass
from numbers import Real

from capjax.errors import InputError, whole_number


@dataclass(frozen=True, kw_only=True)
class Control:
    """Settings of the iteration. Where its loop is compiled, each new value compiles once.

    Args:
        max_iter: The most steps to take. None leaves it to the method (Newton: 300; 500 in `mle`).
        xtol: The fit has converged when the information is positive definite and the next step
            is shorter than this. With linear predictors, length is the largest change in one.
        gtol: Also stop when the gradient's norm is below this.
        atol: Also stop when a step changes the objective by less than this.
        rtol: Also stop when it changes by less than this share of its size.
        step_size: The multiple of each step that is tried first, or a learning rate. None leaves
            it to the method (Newton: 1).
        momentum: The share of the last step that is added to the next.
        trace: Keep the objective and the parameters of every iteration, as `fit.trace`.
        batch_size: For optax methods: the rows in a minibatch. An iteration is then one pass over
            the shuffled rows. None uses all rows at once.
        clip: For optax methods: the longest gradient, in standardised coordinates.
        patience: For optax methods: stop after this many iterations without a new best value, on
            the validation data if there are any, and return the best point.
        seed: For minibatches, annealing and differential evolution.

    >>> cj.Control(max_iter=50, trace=True).max_iter
    50
    """

    max_iter: int | None = None
    xtol: float = 1e-9
    gtol: float = 0.0
    atol: float = 0.0
    rtol: float = 0.0
    step_size: float | None = None
    momentum: float = 0.0
    trace: bool = False
    batch_size: int | None = None
    clip: float | None = None
    patience: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in (("max_iter", 0), ("batch_size", 1), ("patience", 1), ("seed", 0)):
            if (value := getattr(self, name)) is not None or name == "seed":
                object.__setattr__(self, name, whole_number(name, value, least))
        for name in ("xtol", "gtol", "atol", "rtol", "momentum"):
            value = getattr(self, name)
            if not (isinstance(value, Real) and float(value) >= 0):
                raise InputError(f"{name} must be zero or positive, not {value!r}.")
        for name in ("step_size", "clip"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and float(value) > 0):
                raise InputError(f"{name} must be positive, not {value!r}.")
        if self.momentum >= 1:
            raise InputError(f"momentum must be below 1, not {self.momentum!r}.")


def as_control(control: Control | None) -> Control:
    if control is not None and not isinstance(control, Control):
        raise InputError(f"`control` must be a cj.Control(...), not {control!r}.")
    return control or Control()
