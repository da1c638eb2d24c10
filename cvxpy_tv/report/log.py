"""The lines in which a run explains itself, for the logger and for `verbose=True`."""

import logging
import time
from collections import Counter
from collections.abc import Mapping

from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.sample import CENTRAL, COLD, FACES, GEARS, SPLITTING
from cvxpy_tv.tracking.drivers.milestone import CERTIFYING, CLOSING_GAP, Milestone

from .tables import counted

LOGGER = logging.getLogger("cvxpy_tv")
# A run that has been silent for this many seconds says where it is.
HEARTBEAT = 2.0
# The tasks that are not those of a driver.
BUILDING, COMPILING, WATCHING = "building", "compiling", "watching"
TASKS = {
    BUILDING: "building problems",
    COMPILING: "compiling",
    COLD: "cold solves",
    FACES: "following faces",
    CENTRAL: "the central path",
    SPLITTING: "splitting",
    CERTIFYING: "certifying points",
    CLOSING_GAP: "following backwards and locating changes of status",
    WATCHING: "triggers",
}


def described(form: ScaledForm) -> str:
    """Return the sizes of a standard form, and how it is worked on."""
    blocks = form.layout.blocks
    cones = [f"{blocks.free:,} free"] * bool(blocks.free)
    cones += [f"{blocks.nonneg:,} nonnegative"] * bool(blocks.nonneg)
    cones += [f"{len(blocks.soc):,} second-order"] * bool(blocks.soc)
    cones += [f"{cone.count:,} {cone.name}" for cone in blocks.curved]
    if blocks.psd:
        order = max(n for n, _ in blocks.psd)
        of_order = f"of order {'up to ' * (len(blocks.psd) > 1)}{order:,}"
        sparse = f" ({len(form.layout.sparse):,} sparse)" * bool(form.layout.sparse)
        cones.append(f"{len(blocks.psd):,} semidefinite {of_order}{sparse}")
    return (
        f"{counted(form.m, 'equation')}; cones: {', '.join(cones)}; "
        f"{'dual' if form.dual_reading else 'primal'} reading; "
        f"{'sparse' if form.is_sparse else 'dense'} Newton systems"
        f"{'; reduced to a face' * bool(form.face)}"
    )


class RunLog:
    """The log of a run, with a line for each stretch of one gear and one status.

    The lines go to the logger, and to the screen too if it is `verbose`.
    """

    def __init__(self, verbose: bool = False, prefix: str = "") -> None:
        self.verbose, self.prefix = verbose, prefix
        self.is_heard = verbose or LOGGER.isEnabledFor(logging.INFO)
        self.seconds: Counter[str] = Counter()
        self._stretch: list[Milestone] = []
        self._last: Milestone | None = None  # the end of the stretch before
        self._restarts = 0
        self._spoke = time.perf_counter()

    def say(self, topic: str, text: str) -> None:
        line = f"{self.prefix}{topic:<8} {text}"
        LOGGER.info("%s", line)
        if self.verbose:
            print(line, flush=True)
        self._spoke = time.perf_counter()

    def spend(self, task: str, seconds: float) -> None:
        self.seconds.update({task: seconds})

    def solving(self, error: float) -> None:
        """Hear the error of an iteration of a cold solve."""
        if self.is_heard and time.perf_counter() - self._spoke > HEARTBEAT:
            self.say("solving", f"the error of a cold solve is {error:.0e}")

    def note(self, milestone: Milestone) -> None:
        """Hear of a task that is done."""
        self.spend(milestone.task, milestone.seconds)
        if not self.is_heard or milestone.task not in GEARS:
            return
        own = self._stretch
        if own and (own[-1].task, own[-1].status) != (milestone.task, milestone.status):
            self._close_stretch()
        self._stretch.append(milestone)
        if self._last is None or time.perf_counter() - self._spoke > HEARTBEAT:
            self._close_stretch()

    def _close_stretch(self) -> None:
        if not self._stretch:
            return
        first, last, before = self._stretch[0], self._stretch[-1], self._last
        is_following = last.task == FACES
        topic = "start" if before is None else "gear"
        if before and before.task == FACES and not is_following:
            topic, self._restarts = "restart", self._restarts + 1
        start = before.t if before and is_following else first.t
        times = f"t = {start:g}" if start == last.t else f"t = {start:g} to {last.t:g}"
        count = counted(len(self._stretch), "step" if is_following else "solve")
        seconds = sum(milestone.seconds for milestone in self._stretch)
        self.say(topic, f"{times}: {last.task}, {count}, {last.status}, {seconds:.3g} s")
        self._stretch, self._last = [], last

    def finish(self, points: Mapping[str, int], work: Mapping[str, int]) -> None:
        """Tell the number of points by gear, the counts of the work, and where the time went."""
        if not self.is_heard:
            return
        self._close_stretch()
        gears = ", ".join(f"{count} {gear}" for gear, count in points.items() if count)
        counts = [
            f"{counted(sum(points.values()), 'point')} ({gears or 'none'})",
            f"{counted(work['steps'], 'step')} and {work['rejected']} rejected",
            counted(work["factorizations"], "factorization"),
            counted(work["ipm_solves"], "cold solve"),
            counted(self._restarts, "restart"),
        ]
        self.say("work", ", ".join(counts))
        total = sum(self.seconds.values())
        shares = [(TASKS[task], seconds / total) for task, seconds in self.seconds.most_common()]
        parts = [f"{share:.0%} {task}" for task, share in shares if round(100 * share)]
        self.say("time", f"{total:.3g} s: {', '.join(parts)}")
