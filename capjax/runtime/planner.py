"""The choice between the two routes of a batch: the host, or one compiled loop.

On the host NumPy advances all members together, and calls only the small program that the fit has
already compiled. The compiled loop is several times as quick, but takes seconds to compile. So a
job stays on the host until its work, with all earlier work of the same kind, would have paid for
the loop. No wait is then much over twice the shortest possible.

Costs are estimated from shapes and never timed, so a script takes the same routes in every run.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

Route = Literal["host", "compiled"]

_MOST_REMEMBERED = 4096


class Cost(NamedTuple):
    """What the routes of a job would take, in seconds on one ordinary core."""

    program: Hashable  # Equal for the jobs that one compiled loop would serve.
    each: float  # Of one member on the host.
    compiling: float = 2.5
    each_call: float = 0.0  # Of Python on the host, however many members there are.


class Planner:
    """Chooses routes, and keeps account of the host's work toward each loop."""

    def __init__(self) -> None:
        self._spent: OrderedDict[int, float] = OrderedDict()  # A hash keeps no user's function.
        self._forced: Route | None = None
        self._lock = threading.Lock()

    def compiles(self, cost: Cost, members: int) -> bool:
        """Say whether a job of so many members gets the compiled loop."""
        if self._forced:
            return self._forced == "compiled"
        return self._spent.get(hash(cost.program), 0.0) + members * cost.each >= cost.compiling

    def record(self, cost: Cost, members: int, route: Route) -> None:
        """Count work on the host toward the loop. Once that is compiled, it serves every job."""
        if self._forced:
            return
        key = hash(cost.program)
        seconds = cost.each_call + members * cost.each if route == "host" else math.inf
        with self._lock:
            self._spent[key] = self._spent.pop(key, 0.0) + seconds
            if len(self._spent) > _MOST_REMEMBERED:
                self._spent.popitem(last=False)

    def takes_loop(self, cost: Cost, foreseen: int = 1) -> bool:
        """Choose the route of one fit, of which so many are foreseen, and record it."""
        compiles = self.compiles(cost._replace(each=cost.each + cost.each_call), foreseen)
        self.record(cost, 1, "compiled" if compiles else "host")
        return compiles

    @contextmanager
    def forcing(self, route: Route) -> Iterator[None]:
        """Send every job that has a choice down one route, in all threads, to test or time it."""
        before, self._forced = self._forced, route
        try:
            yield
        finally:
            self._forced = before


PLANNER = Planner()
