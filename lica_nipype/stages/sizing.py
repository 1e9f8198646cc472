"""The memory, time and disk that each step needs, from the size of its data."""

from dataclasses import dataclass
from typing import NamedTuple

from lica_nipype.declarations import AUTO
from lica_nipype.model.order import MOST_COMPONENTS
from lica_nipype.settings import Settings, Testing

GB = 2**30
_PYTHON_GB = 0.5


class Needs(NamedTuple):
    """The resources that a node asks for."""

    memory_gb: float
    minutes: int
    n_threads: int = 1


def stack_budget(memory_gb: float | None) -> float:
    """Return the size, in bytes, above which a stack of scans is kept on disk."""
    return GB * min(1.0, (memory_gb or 8) / 8)


def side_by_side(n_contrasts: int, n_values: int, n_threads: int, testing: Testing) -> bool:
    """Return whether each thread takes whole contrasts, whose maps have `n_values`.

    That leaves no thread idle between the steps of a test, but holds several contrasts' maps.
    Otherwise the threads share each contrast's components.
    """
    is_light = n_values <= 2**21 and testing.fwe_method in (AUTO, "patches", "voxel")
    return is_light and n_contrasts >= 2 * n_threads


@dataclass(frozen=True)
class Size:
    """A study's size. Its times allow for computers ten times slower than a workstation."""

    settings: Settings
    n_scans: int = 150
    n_voxels: int = 230_000
    n_locations: int = 900_000
    n_contrasts: int = 12

    @property
    def _q(self) -> int:
        q = self.settings.fitting.n_components
        return MOST_COMPONENTS if q == AUTO else q

    @property
    def _map_gb(self) -> float:
        """The size of one scan's q maps inside the mask."""
        return 4 * self._q * self.n_voxels / GB

    @property
    def _image_gb(self) -> float:
        return 4 * self._q * self.n_locations / GB

    def reduction(self, volumes_in_visits: list[int]) -> Needs:
        denoised = self.settings.outputs.write_denoised * self.n_locations
        series = 4 * max(volumes_in_visits) * (3 * self.n_voxels + denoised)
        work = sum(volumes_in_visits) * self.n_locations
        return Needs(_PYTHON_GB + series / GB + 3 * self._image_gb, 10 + int(work / 5e8))

    def fit(self, memory_gb: float | None, n_threads: int) -> Needs:
        stacks = (1 + self.settings.fitting.sees_design) * min(
            2 * self.n_scans * self._map_gb, stack_budget(memory_gb) / GB
        )
        maps = self._map_gb * (40 + 60 * self.settings.fitting.sees_design + 16 * n_threads)
        passes = 60 + self.settings.fitting.max_iter
        minutes = 15 + int(passes * self.n_scans * self._map_gb / 30)
        return Needs(
            _PYTHON_GB + stacks + maps + 2 * n_threads * self._image_gb, minutes, n_threads
        )

    def inference(self, n_threads: int) -> Needs:
        testing, omnibus = self.settings.testing, self.settings.questions.omnibus
        cost = (
            testing.n_permutations * (8 if testing.fwe_method == "tfce" else 1) * (1 + 5 * omnibus)
        )
        minutes = 15 + int(self.n_contrasts * self.n_scans * self._map_gb * (0.2 + cost / 60))
        memory = _PYTHON_GB + 60 * self._map_gb + n_threads * (0.15 + 2 * self._image_gb)
        return Needs(memory, minutes, n_threads)

    def report(self, n_threads: int) -> Needs:
        return Needs(self.inference(n_threads).memory_gb + 0.5, 30, n_threads)
