"""What a run is likely to take in time, memory and disk, for --dry-run.

The constants were measured with `benchmarks.speed` and `benchmarks.scale`. `sizing` gives the far
larger limits that a job asks a scheduler for.
"""

from lica_nipype.declarations import AUTO
from lica_nipype.stages.plan import Plan
from lica_nipype.stages.sizing import GB, stack_budget

USUAL_NETWORKS = 20
"""The number of networks that is assumed under `-n auto`."""
_PYTHON = 0.2 * GB
_RECORDS_OF_A_VISIT = 45_000
_BYTES_OF_A_NUMBER = 11
_BYTES_OF_A_VALUES_ROW = 75
_CLUSTER_SECONDS = {"cluster-mass": 3e-9, "tfce": 6e-8}


class Forecast:
    """The needs of a plan that runs on `n_threads`. Sizes are in bytes."""

    def __init__(self, plan: Plan, n_threads: int, memory_gb: float | None) -> None:
        self.plan, self.n_threads, self._is_group = plan, n_threads, plan.level == "group"
        fitting = plan.settings.fitting
        self._q = USUAL_NETWORKS if fitting.n_components == AUTO else fitting.n_components
        self._values = self._q * plan.n_voxels
        """The number of values in one visit's maps."""
        self._pending = [visit.record.n_volumes for visit in plan.visits if not visit.stored]
        """The number of volumes of each visit that has yet to be reduced."""
        per_value = 4 * (2 + fitting.sees_design) * (self._is_group and not fitting.projects)
        self._stack = per_value * self._values * len(plan.visits)
        """The size of the whitened scans."""
        self.work = self._stack * (self._stack > stack_budget(memory_gb))
        """The most that the work folder holds."""

    @property
    def outputs(self) -> float:
        """The size of the output folder at the end."""
        plan, settings, q = self.plan, self.plan.settings, self._q
        total = 0.0
        for record in (visit.record for visit in plan.visits):
            left = sum(run.n_dimensions for run in record.usable_runs)
            stored = min(settings.fitting.stored_dimensions, left)
            images = stored + 1 + settings.outputs.write_denoised * record.n_volumes
            total += 4 * images * plan.n_voxels + _BYTES_OF_A_NUMBER * stored * record.n_volumes
            if self._is_group:
                copies = 2 + settings.outputs.write_variances + settings.fitting.projects
                total += 4 * copies * self._values + _BYTES_OF_A_NUMBER * q * record.n_volumes
                total += _BYTES_OF_A_VALUES_ROW * q * (q + 7) / 2  # regions, strengths and pairs
        if self._is_group:
            total += 4 * self._values * (6 + 4 * len(plan.contrasts))
            total += (3e6 + 5e5 * q) * (not settings.outputs.no_report)
        return total

    @property
    def each_cluster(self) -> float:
        """What a significant cluster adds to the outputs. Their number cannot be foreseen."""
        has_test = self._is_group and self.plan.settings.testing.n_permutations > 0
        return _BYTES_OF_A_VALUES_ROW * len(self.plan.visits) * has_test

    @property
    def memory(self) -> float:
        """The most that all processes hold at once."""
        plan, n_workers = self.plan, min(self.n_threads, len(self._pending))
        stages = [n_workers * (8 * max(self._pending, default=0) * plan.n_voxels + 0.03 * GB)]
        if self._is_group:
            maps = 4 * self._values * (30 + 14 * self.n_threads)
            stages.append(self._stack - self.work + maps + 0.1 * GB)
            if not plan.settings.outputs.no_report:
                stages.append(4 * 40 * self._values + (0.15 + 0.08 * self.n_threads) * GB)
        return _PYTHON + _RECORDS_OF_A_VISIT * len(plan.visits) + max(stages)

    @property
    def seconds(self) -> float:
        """The time from start to end, if nothing of the group level can be reused."""
        plan, testing, n_visits = self.plan, self.plan.settings.testing, len(self.plan.visits)
        size = plan.grid.size if plan.grid else 0
        shared = sum(0.03 + n * (5e-9 * size + 2.5e-8 * plan.n_voxels) for n in self._pending)
        alone = 3 + 0.003 * n_visits
        if self._is_group:
            passes = 30 if plan.settings.fitting.sees_design else 1
            shared += 3e-7 * passes * self._values * n_visits
            n_people = len(plan.study.design.clusters) if plan.study else 0
            for contrast in plan.contrasts:
                work = len(contrast.parts) * (3 * len(contrast.parts[0]) ** 2 - 2)
                each = 1.5e-10 * n_people * work + _CLUSTER_SECONDS.get(testing.fwe_method, 0)
                shared += self._values * (5e-7 + 1e-8 * n_visits + each * testing.n_permutations)
            shared += 0.6 * (self._q + 4) * (not plan.settings.outputs.no_report)
            alone += 0.015 * n_visits
        return alone + shared / self.n_threads
