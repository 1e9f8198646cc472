"""Changes of several shapes, planted in simulated and in real scans.

A change says what is added to each of a scan's maps, given those maps. Its place is chosen from the
true or the mean maps, and never from the product's regions.
"""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine

from benchmarks.planting import sides

TOUCHED = 0.25
"""A change lies where it has this share of its largest size."""


@dataclass
class Change:
    gain: np.ndarray
    """(q, voxels) the share by which a scan's own maps change."""
    added: np.ndarray
    """(q, voxels) what is then added to them."""
    usual: np.ndarray
    """The maps of a typical scan."""

    def of(self, maps):
        return self.gain * maps + self.added

    @property
    def where(self):
        sizes = np.abs(self.of(self.usual))
        return sizes > TOUCHED * sizes.max(axis=1, keepdims=True)


class Planter:
    """Makes changes to one network of `maps` (q, voxels), at one of its peaks."""

    def __init__(self, arrays, maps, rng, places=None):
        """`places` (voxels, 3) are in mm. By default they are those of the study's voxels."""
        self.maps, self.rng, self.network = maps, rng, rng.integers(len(maps))
        is_volume = places is None
        self.places = apply_affine(arrays.affine, np.argwhere(arrays.mask)) if is_volume else places
        self.own, self.peak = maps[self.network], self._a_peak(maps[self.network])

    def _distances(self, voxel):
        return np.linalg.norm(self.places - self.places[voxel], axis=1)

    def _blob(self, voxel, sigma):
        return np.exp(-0.5 * (self._distances(voxel) / sigma) ** 2)

    def _a_peak(self, own):
        """Climb from a random high voxel."""
        voxel = self.rng.choice(np.flatnonzero(own > 0.6 * own.max()))
        while (higher := (own * (self._distances(voxel) < 15)).argmax()) != voxel:
            voxel = higher
        return voxel

    def _beside_the_peak(self, distance):
        return self.rng.choice(np.argsort(np.abs(self._distances(self.peak) - distance))[:20])

    def _change(self, gain=0, added=0):
        change = Change(np.zeros_like(self.maps), np.zeros_like(self.maps), self.maps)
        change.gain[self.network], change.added[self.network] = gain, added * self.own[self.peak]
        return change

    def node(self, size):
        """All within 28 mm of the peak fades."""
        return self._change(gain=-size * (self._distances(self.peak) < 28))

    def part(self, size):
        return self._change(gain=-size * self._blob(self._beside_the_peak(12), 13))

    def spot(self, size):
        return self._change(gain=-size * self._blob(self._beside_the_peak(8), 5))

    def spreading(self, size):
        return self._change(added=size * self._blob(self._beside_the_peak(22), 11))

    def joining(self, size):
        """A place inside the brain, where the network is absent, joins it."""
        voxels = self.rng.choice(len(self.own), 200)
        blobs = np.array([self._blob(voxel, 13) for voxel in voxels])
        sizes = blobs.sum(axis=1)
        held = np.where(sizes > np.median(sizes), blobs @ np.abs(self.own) / sizes, np.inf)
        return self._change(added=size * blobs[self.rng.choice(np.argsort(held)[:30])])

    def shift(self, size):
        """A node moves by `size` mm."""
        direction = self.rng.normal(size=3)
        along = (self.places - self.places[self.peak]) @ direction / np.linalg.norm(direction)
        return self._change(gain=size * along / 15**2 * (self._distances(self.peak) < 32))

    def everywhere(self, size):
        """A node of every network fades."""
        near = np.array([self._distances(self._a_peak(own)) < 28 for own in self.maps])
        return Change(-size * near, np.zeros_like(self.maps), self.maps)

    def place(self, size, n_voxels):
        """The network's voxels that lie nearest to any one of its high voxels fade."""
        heights = (self.own - self.own.mean()) / self.own.std()
        distances = self._distances(self.rng.choice(np.flatnonzero(heights > 1.5)))
        nearest = np.argsort(np.where(heights > 1, distances, np.inf), kind="stable")[:n_voxels]
        return self._change(gain=-size * np.isin(np.arange(len(heights)), nearest))


def planted(arrays, change, doses=None):
    """The study with a change in the patients' second visit, or with `doses` of it in each scan."""

    def simulated(scan, series):
        return scan.courses @ change.of(scan.maps) * series.mean(axis=0) / 1000

    def real(series):
        level = np.where(series.mean(axis=0) > 3 * series.std(axis=0), series.mean(axis=0), 1)
        centred = (series - series.mean(axis=0)) / level
        courses = centred @ np.linalg.pinv(change.usual - change.usual.mean(axis=1)[:, None])
        own = np.linalg.pinv(courses) @ centred
        return courses @ change.of(own) * level

    def changed(scan, dose):
        if scan.maps is None:
            return scan.changed(lambda series: series + dose * real(series))
        return scan.changed(lambda series: series + dose * simulated(scan, series))

    doses = sides(arrays.table)[2] if doses is None else doses
    scans = zip(arrays.scans, doses, strict=True)
    return replace(arrays, scans=[changed(x, float(dose)) if dose else x for x, dose in scans])
