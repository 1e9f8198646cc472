"""What a run will take in time and disk, for --dry-run. `allotment` knows its memory.

The constants were measured with `benchmarks.forecasts`. Sizes are in bytes.
"""

from lica_nipype.declarations import AUTO
from lica_nipype.stages.allotment import Allotment
from lica_nipype.stages.sizing import VisitSize, stack_budget

USUAL_NETWORKS = 20
"""The number of networks for which the time is given under `-n auto`."""
_BYTES_OF_A_VALUE, _BYTES_OF_A_NUMBER = 4.6, 13
"""In an image, with what it takes to mark out the mask; and in a table."""
_BYTES_OF_A_VALUES_ROW, _BYTES_OF_A_COVARIATE, _BYTES_OF_A_TEST = 66, 10, 130
_CLUSTERS_IN_A_MAP, _PEOPLE_FOR_A_CLUSTER = 16, 100
_CLUSTER_SECONDS = {"cluster-mass": 3e-9, "tfce": 6e-8}


def _reducing_seconds(visit: VisitSize) -> float:
    each_volume = 1e-9 * visit.n_locations + 2e-8 * visit.n_voxels
    d = visit.n_dimensions
    return (
        0.04 + sum(visit.volumes) * each_volume + 1.5e-11 * d**2 * visit.n_voxels + 1.2e-10 * d**3
    )


class Forecast:
    """The time and disk that an allotted plan takes."""

    def __init__(self, allotment: Allotment) -> None:
        self._allotment, self._plan, self._size = allotment, allotment.plan, allotment.size()
        self._is_group = self._plan.level == "group"
        self._pending = [visit.size for visit in self._plan.visits if visit.size]

    @property
    def work(self) -> float:
        """The most that the work folder holds."""
        size, budget = self._size, stack_budget(self._size.memory_gb)
        waiting = sorted(map(size.waiting, self._pending), reverse=True)[: self._allotment.n_cpus]
        stacks = sum(x for x in size.stacks if x > budget) * self._is_group
        return max(sum(waiting), stacks) + 3e4 * len(self._plan.visits) + 1e6

    @property
    def _values_of_a_visit(self) -> float:
        """The size of a visit's rows in `_values.tsv`.

        Each significant cluster has one. Nobody can foresee those, but larger studies have more.
        """
        plan, q = self._plan, self._size.q
        n_people = len(plan.study.design.subjects) if plan.study else 0
        in_a_map = min(_CLUSTERS_IN_A_MAP, n_people / _PEOPLE_FOR_A_CLUSTER)
        n_clusters = in_a_map * q * len(plan.contrasts) * bool(plan.settings.testing.n_permutations)
        n_covariates = len(plan.study.design.table.columns) - 2 if plan.study else 0
        row = _BYTES_OF_A_VALUES_ROW + _BYTES_OF_A_COVARIATE * n_covariates
        return row * (q * (q + 9) / 2 + n_clusters)

    @property
    def outputs(self) -> float:
        """The size of the output folder at the end."""
        plan, settings, q = self._plan, self._plan.settings, self._size.q
        image, total = _BYTES_OF_A_VALUE * plan.n_voxels + 0.01 * self._size.n_locations, 1e5
        if is_cifti := plan.visits[0].record.is_cifti:  # It is not compressed, nor masked.
            image = 4 * self._size.n_locations
        header = 8 * self._size.n_locations * is_cifti
        copies = 1 + settings.outputs.write_variances + settings.fitting.projects
        for record in (visit.record for visit in plan.visits):
            left = sum(run.n_dimensions for run in record.usable_runs)
            stored = max(record.n_stored, min(plan.storage.n_dimensions, left))
            total += image * (stored + 3 + settings.outputs.write_denoised * record.n_volumes)
            total += _BYTES_OF_A_NUMBER * (stored + 3) * record.n_volumes + 1e4 * len(record.runs)
            total += header * (3 + copies)
            if self._is_group or plan.projector:
                total += q * (copies * image + _BYTES_OF_A_NUMBER * (record.n_volumes + 2 * q))
            if self._is_group:
                total += self._size.maps + self._values_of_a_visit + 1e4
        if self._is_group:
            n_maps = (
                7 + (5 + 3 * is_cifti) * len(plan.contrasts) + 2 * len(settings.questions.predict)
            )
            total += (q * image + header) * n_maps + _BYTES_OF_A_TEST * q * (q + 99) * len(
                plan.contrasts
            )
            if not settings.outputs.no_report:
                total += 6e6 + q * (1e6 + plan.n_voxels * (1 + len(plan.contrasts)))
        return total

    def _group_seconds(self) -> float:
        """Return the processor time of the fit, the tests and the report."""
        plan, settings, n_visits = self._plan, self._plan.settings, len(self._plan.visits)
        q = USUAL_NETWORKS if settings.fitting.n_components == AUTO else self._size.q
        n_values, testing = q * plan.n_voxels, settings.testing
        n_sweeps = 200 if settings.fitting.sees_design else 25 * (not plan.projector)
        total = n_visits * (n_values * (1e-7 + 1.5e-10 * q * n_sweeps) + 1e-8 * n_sweeps * q**3)
        n_people = len(plan.study.design.clusters) if plan.study else 0
        n_tested = (
            min(plan.n_voxels, 6000) if testing.fwe_method in (AUTO, "patches") else plan.n_voxels
        )
        for contrast in plan.contrasts:
            work = len(contrast.parts) * (3 * len(contrast.parts[0]) ** 2 - 2)
            each = 1.5e-10 * n_people * work * (n_tested + q / 2)
            each += _CLUSTER_SECONDS.get(testing.fwe_method, 0) * plan.n_voxels
            total += n_values * (3e-7 + 3e-9 * n_visits) + q * each * testing.n_permutations
        return total + (3 + 0.2 * q) * (not settings.outputs.no_report)

    @property
    def seconds(self) -> float:
        """The time from start to end, if nothing of the group level can be reused."""
        allotment, n_visits = self._allotment, len(self._plan.visits)
        reducing = sum(map(_reducing_seconds, self._pending)) / allotment.n_at_once
        total = 2 + 0.003 * n_visits + reducing
        if self._is_group:
            total += 2 + 0.015 * n_visits + self._group_seconds() / allotment.n_threads
        return total
