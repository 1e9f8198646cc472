"""Sharing out the cores and the memory that a run is given among its steps."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, count

from lica_nipype.declarations import AUTO
from lica_nipype.errors import InputError, warn
from lica_nipype.model.order import MOST_COMPONENTS
from lica_nipype.stages.plan import Plan
from lica_nipype.stages.plan_visits import PlannedVisit
from lica_nipype.stages.sizing import GB, Needs, Size, within

_MAIN_GB, _IDLE_WORKER_GB, _RECORDS_OF_A_VISIT = 0.18, 0.025, 35_000
_GB_FOR_A_CORE = 0.25
USABLE_SHARE = 0.9
"""The share of a job's memory that is used when --mem is not given."""
_REDUCING = "reducing the largest visit"


@dataclass(frozen=True)
class Allotment:
    """A plan, with the resources that it may use. Steps take fewer threads if memory is short."""

    plan: Plan
    most_threads: int
    """The most for any one step."""
    memory_gb: float | None
    most_cpus: int | None = None
    """The cores that steps share on this computer. Without it, each step is on its own."""

    @property
    def n_cpus(self) -> int:
        """The cores that are used. Each has a process, which takes memory even while idle."""
        return max(1, int(min(self.most_cpus or 1, (self.memory_gb or math.inf) / _GB_FOR_A_CORE)))

    @property
    def n_threads(self) -> int:
        return min(self.most_threads, self.n_cpus) if self.most_cpus else self.most_threads

    @property
    def _base_gb(self) -> float:
        """What the main process and the idle workers hold."""
        records = _RECORDS_OF_A_VISIT * len(self.plan.visits) * (1 + len(self.plan.variants))
        return _MAIN_GB + _IDLE_WORKER_GB * self.n_cpus + records / GB

    @property
    def room_gb(self) -> float:
        """The memory that is left for the steps."""
        return max((self.memory_gb or math.inf) - self._base_gb, 0.01)

    def size(self, plan: Plan | None = None) -> Size:
        return (plan or self.plan).size(self.memory_gb)

    def _reducing(self, plan: Plan, visits: Sequence[PlannedVisit]) -> partial[Needs]:
        sizes = [visit.size for visit in visits if visit.size]
        return partial(self.size(plan).reduction, sizes)

    @cached_property
    def _pending(self) -> list[partial[Needs]]:
        """For each person who is yet to be reduced, their needs on a number of threads."""
        plans = self.plan, *(own for _, own in self.plan.variants)
        return [self._reducing(plan, visits) for plan in plans for visits in plan.pending]

    @cached_property
    def n_at_once(self) -> int:
        """How many people are reduced side by side, if all are like the largest."""
        largest = max((own(1).memory_gb for own in self._pending), default=1)
        return max(1, int(min(self.n_cpus, len(self._pending), self.room_gb / largest)))

    def reduction(self, plan: Plan, visits: Sequence[PlannedVisit]) -> Needs:
        """Return the needs of reducing some visits. Cores that no person can have go to threads."""
        return self._shared(self._reducing(plan, visits))

    def _shared(self, needs: partial[Needs]) -> Needs:
        most = min(self.n_threads, self.n_cpus // self.n_at_once)
        return within(self.room_gb / self.n_at_once, most, needs)

    def _group_steps(self) -> Iterator[tuple[str, Needs]]:
        size, room = self.size(), partial(within, self.room_gb, self.n_threads)
        for plan in (self.plan, *(own for _, own in self.plan.variants)):
            yield "fitting the networks", room(self.size(plan).fit)
        yield "testing", room(size.inference)
        if not self.plan.settings.outputs.no_report:
            yield "the report", room(size.report)

    @cached_property
    def _steps(self) -> list[tuple[str, Needs]]:
        people = [(_REDUCING, self._shared(own)) for own in self._pending]
        return people + list(self._group_steps() if self.plan.level == "group" else ())

    @property
    def peak_gb(self) -> float:
        """The most that all processes hold at once."""
        each = [needs.memory_gb for _, needs in self._steps]
        together = sum(sorted(each[: len(self._pending)], reverse=True)[: self.n_cpus])
        return self._base_gb + max([min(together, self.room_gb), *each])

    @property
    def _fits(self) -> bool:
        return all(needs.memory_gb <= self.room_gb for _, needs in self._steps)

    def with_enough_room(self) -> "Allotment":
        """Give up cores until the steps fit, since even an idle worker takes memory."""
        fewer = (replace(self, most_cpus=n) for n in range(self.n_cpus - 1, 0, -1))
        return next((own for own in chain([self], fewer) if own._fits), self)

    def check(self, is_given: bool) -> None:
        """Refuse a run that cannot keep to a limit that `is_given`. Warn of any other limit."""
        if self._fits:
            return
        least = replace(self, most_cpus=self.most_cpus and 1)
        what, needs = max(least._steps, key=lambda step: step[1].memory_gb)
        # More memory keeps more off the disk, so it needs more in turn.
        amounts = (x / 10 for x in count(math.ceil(10 * (least._base_gb + needs.memory_gb))))
        enough = next(x for x in amounts if replace(least, memory_gb=x)._fits)
        asked = enough if is_given else math.ceil(10 * enough / USABLE_SHARE) / 10
        remedy = f"Allow {asked:g}G or more"
        if self.plan.settings.fitting.n_components == AUTO and what != _REDUCING:
            remedy += f", or give -n, since auto may choose up to {MOST_COMPONENTS} components"
        if is_given:
            limit = f"--mem is {self.memory_gb:g} GB"
            raise InputError(f"{limit}, but {what} needs {enough:g} GB. {remedy}.")
        usable = f"This job can use {self.memory_gb:.2g} GB"
        warn(f"{usable}, but {what} may need {enough:g} GB. {remedy}.")
