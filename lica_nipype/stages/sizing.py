"""The memory that each step needs, from the size of its data, and a limit for its time.

The constants are a little above what `benchmarks.forecasts` measures. Sizes are in bytes, unless
their names say GB.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lica_nipype.declarations import AUTO
from lica_nipype.model.order import MOST_COMPONENTS
from lica_nipype.settings import Settings, Testing

GB = 2**30


class Needs(NamedTuple):
    """The resources that a node asks for. Its memory is beside that of an idle process."""

    memory_gb: float
    minutes: int
    n_threads: int = 1


class VisitSize(NamedTuple):
    """What decides the cost of reducing a visit."""

    volumes: Sequence[int]
    """The length of each usable run."""
    n_dimensions: int
    n_voxels: int
    """The most that are read of any run."""
    n_locations: int
    """The voxels of the whole grid."""
    is_resampled: bool = False

    @property
    def series(self) -> int:
        """The size of all its runs."""
        return 4 * sum(self.volumes) * self.n_voxels


def stack_budget(memory_gb: float | None) -> float:
    """Return the size above which the whitened scans of a study are kept on disk."""
    return GB * min(0.5, (memory_gb or 8) / 8)


def runs_budget(memory_gb: float | None) -> float:
    """Return the size above which the runs of a visit wait on disk."""
    return 2 * stack_budget(memory_gb)


def side_by_side(n_contrasts: int, n_values: int, n_threads: int, testing: Testing) -> bool:
    """Return whether each thread takes whole contrasts, whose maps have `n_values`.

    That leaves no thread idle between the steps of a test, but holds several contrasts' maps.
    Otherwise the threads share each contrast's components.
    """
    is_light = n_values <= 2**21 and testing.fwe_method in (AUTO, "patches", "voxel")
    return is_light and n_contrasts >= 2 * n_threads


def within(room_gb: float, most_threads: int, needs: Callable[[int], Needs]) -> Needs:
    """Return the needs on the most threads that fit in `room_gb` or, if none do, on one."""
    options = map(needs, range(most_threads, 1, -1))
    return next((own for own in options if own.memory_gb <= room_gb), needs(1))


@dataclass(frozen=True)
class Size:
    """A study's size. Its times allow for computers ten times slower than a workstation."""

    settings: Settings
    memory_gb: float | None = None
    """The memory allowed, which decides what is kept on disk."""
    n_scans: int = 150
    most_visits: int = 3
    n_voxels: int = 230_000
    n_locations: int = 900_000
    n_contrasts: int = 12

    @property
    def q(self) -> int:
        """The number of components or, under `-n auto`, the most that there can be."""
        q = self.settings.fitting.n_components
        return MOST_COMPONENTS if q == AUTO else q

    @property
    def maps(self) -> int:
        """The size of one scan's q maps inside the mask."""
        return 4 * self.q * self.n_voxels

    @property
    def _is_cifti(self) -> bool:
        return self.settings.selection.file_format == "cifti"

    @property
    def _whitened(self) -> int:
        """The size of one whitened scan."""
        return 4 * self.settings.fitting.stored_dimensions * self.n_voxels

    @property
    def stacks(self) -> list[int]:
        """The sizes of a fit's temporary arrays of all scans."""
        fitting, all_scans = self.settings.fitting, self.n_scans * self._whitened
        return [all_scans, *[all_scans // 2] * fitting.sees_design] * (not fitting.projects)

    def waiting(self, visit: VisitSize) -> int:
        """Return the size of a visit's runs if they wait on disk, and otherwise 0."""
        return visit.series * (
            len(visit.volumes) > 1 and visit.series > runs_budget(self.memory_gb)
        )

    def _visit(self, visit: VisitSize, n_threads: int) -> float:
        """Return the most that is held for a visit: with a run being read, or in its PCA."""
        longest, d = max(visit.volumes, default=0), visit.n_dimensions
        run, held = 4 * longest * visit.n_voxels, visit.series - self.waiting(visit)
        extra = run * (
            visit.is_resampled + 3 * (self._is_cifti and self.settings.outputs.write_denoised)
        )
        reading = max(held, run) + extra + 40 * longest**2 + 1.2e5 * longest
        stored = 4 * min(self.settings.fitting.stored_dimensions, d) * visit.n_voxels
        pca = held + 22 * d**2 + n_threads * (8 * d**2 + 4e4 * d + run / 8 * (not held))
        writing = held + extra + stored * (1 + 2 * self._is_cifti)
        writing += run * (1 + (not held)) * self.settings.outputs.write_denoised
        grids = (40 + 250 * visit.is_resampled + 15 * n_threads) * visit.n_locations
        return max(reading, pca, writing) + grids + 8 * sum(n**2 for n in visit.volumes)

    def reduction(self, visits: Sequence[VisitSize], n_threads: int) -> Needs:
        memory = max((self._visit(visit, n_threads) for visit in visits), default=0)
        if self.settings.fitting.projects:
            memory += self.maps * (24 + 4 * self.most_visits) + self._whitened * self.most_visits
        meshes = 0.1 * self._is_cifti * bool(self.settings.denoising.smoothing)
        work = sum(
            sum(x.volumes) * (x.n_locations + x.n_dimensions * x.n_voxels / 300) for x in visits
        )
        return Needs(0.07 + meshes + memory / GB, 10 + int(work / 5e8), n_threads)

    def fit(self, n_threads: int) -> Needs:
        fitting, budget = self.settings.fitting, stack_budget(self.memory_gb)
        is_unknown = fitting.n_components == AUTO  # Fewer components may stay in memory.
        stacks = sum(min(x, budget) * (x <= budget or is_unknown) for x in self.stacks)
        busy = min(n_threads + 1, self.n_scans) if n_threads > 1 else 1
        maps = self.maps * (20 + 50 * fitting.sees_design + busy * (1 + 1.5 * self.most_visits))
        matrices = 8 * self.n_scans * self.q**2 * (24 + 4 * self.most_visits)
        rotation = 8 * self.q**3 * (2 + n_threads)
        others = 60 * self.n_locations + 2e4 * self.n_scans + n_threads * self._block
        memory = (stacks + maps + matrices + rotation + others) / GB + 0.12 * (1 + self._is_cifti)
        minutes = 15 + int((60 + fitting.max_iter) * self.n_scans * self.maps / GB / 30)
        return Needs(memory, minutes, n_threads)

    @property
    def _block(self) -> int:
        """What a thread holds while it works on a block of voxels of all scans."""
        return 16 * min(max(2**20, self.n_scans * min(2048, self.n_voxels)), 2**24)

    @property
    def _tables(self) -> float:
        """The size of the measures of all scans, and of each contrast's tests of them."""
        return self.q * (self.q + 7) / 2 * (100 * self.n_scans + 600 * self.n_contrasts)

    def inference(self, n_threads: int) -> Needs:
        testing, omnibus = self.settings.testing, self.settings.questions.omnibus
        # Under -n auto, fewer components may be tested side by side, which takes more memory.
        counts = range(1, self.q + 1) if self.settings.fitting.n_components == AUTO else [self.q]
        maps = max(
            4
            * n
            * (8 + 22 * (n_threads if side_by_side(self.n_contrasts, n, n_threads, testing) else 1))
            for n in (q * self.n_voxels for q in counts)
        )
        resamples = testing.n_permutations
        cells = 8 * self.n_scans * min(self.n_voxels, 4000 + 8000 * self._is_cifti)
        is_by_cluster = testing.fwe_method in ("tfce", "cluster-mass")
        each = self._block + bool(resamples) * (0.1 * GB * is_by_cluster * (1 + omnibus) + cells)
        signs = 8 * resamples * (self.n_scans * n_threads + self.q * self.n_contrasts)
        memory = maps + n_threads * each + signs + self._tables + 3e4 * self.n_scans
        fixed = 0.12 + 0.12 * bool(resamples) + 0.2 * self._is_cifti
        cost = resamples * (8 if testing.fwe_method == "tfce" else 1) * (1 + 5 * omnibus)
        minutes = 15 + int(self.n_contrasts * self.n_scans * self.maps / GB * (0.2 + cost / 60))
        return Needs(fixed + memory / GB, minutes, n_threads)

    def report(self, n_threads: int) -> Needs:
        each = (0.085 + 0.05 * self._is_cifti) * GB + 4 * self.maps + 1.5e4 * self.n_scans
        maps = self.maps * (10 + 1.5 * self.n_contrasts) + 1e6 * self.q
        memory = maps + n_threads * each + self._tables + self._block + 3e4 * self.n_scans
        return Needs(0.3 + 0.2 * self._is_cifti + memory / GB, 30, n_threads)
