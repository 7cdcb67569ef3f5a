"""`solve`: any problem by any method, to a verified end."""

from dataclasses import replace

from capjax.problems.protocol import Problem
from capjax.runtime.tracing import explaining_derivatives
from capjax.solvers.control import Control
from capjax.solvers.methods import Method
from capjax.solvers.solution import Solution
from capjax.solvers.status import CONCLUSIVE, TOLERANCE_MET, Status
from capjax.tolerances import NEGLIGIBLE_GAIN
from capjax.typing import Starts

_HIGHER_SHARE = 1e-6  # For an objective of tiny size, a rise by this share is real.


def solve(problem: Problem, starts: Starts, method: Method, control: Control) -> Solution:
    """Maximise a problem, without any warning. If `starts` is empty, it chooses its own.

    The problem's default method finishes and verifies the work of a method that is not its own,
    unless one of the user's rules stopped that.
    """
    with explaining_derivatives():
        if isinstance(method, str) and method in problem.methods:
            solution = _marked(problem.maximize(starts, method, control), control)
        else:
            for path in problem.explore(starts, method, control):
                solution = _verified(problem, _marked(path, control), starts, control)
                if solution.stopped or solution.ended(*CONCLUSIVE):
                    break
        if solution.ended(Status.SINGULAR) and control.max_iter is None and not solution.stopped:
            return _past_inflection(problem, solution, control)
    return solution


def _marked(solution: Solution, control: Control) -> Solution:
    """Set `stopped` if a rule of the user's ended the run, so that no step may follow."""
    limited = control.max_iter is not None and solution.ended(Status.MAX_ITER)
    watched = control.patience is not None and not solution.ended(Status.CONVERGED)
    return solution._replace(stopped=bool(limited or watched or solution.ended(*TOLERANCE_MET)))


def _verified(problem: Problem, path: Solution, starts: Starts, control: Control) -> Solution:
    """Finish a path by the default method, or only judge its end if the user stopped it."""
    rules = Control(xtol=control.xtol, trace=control.trace)
    if path.stopped:
        rules = replace(rules, max_iter=0, gtol=control.gtol, atol=control.atol, rtol=control.rtol)
        starts = ()
    end = problem.maximize([path.x, *starts], problem.methods[0], rules)
    if path.stopped and not end.ended(Status.CONVERGED):
        end = end._replace(status=path.status, stopped=True)
    return end._replace(n_finishing=int(end.n_iter)).after(path)


def _past_inflection(problem: Problem, solution: Solution, control: Control) -> Solution:
    """Restart to either side along the flat direction, and keep a fit that is clearly higher.

    At an inflection both the slope and the curvature vanish, as they do on a ridge.
    """
    rules = Control(xtol=control.xtol, trace=control.trace)
    margin = min(NEGLIGIBLE_GAIN, _HIGHER_SHARE * abs(float(solution.height)))
    for sign in (1, -1):
        start = solution.x + sign * solution.direction
        other = problem.maximize([start], problem.methods[0], rules)
        if other.ended(Status.CONVERGED) and other.height > solution.height + margin:
            return other.after(solution)
    return solution
