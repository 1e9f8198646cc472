"""Each scan's unmixing matrix, and the maps that it gives."""

from dataclasses import dataclass

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray, Stack, parallel_each, parallel_map
from lica_nipype.model.subjects import Subjects
from lica_nipype.model.whitening import WhitenedScans


@dataclass(frozen=True)
class Unmixing:
    """The matrices that turn each scan's whitened data Y into its q maps u, and back."""

    to_maps: FloatArray
    """(scans, q, r): u is this times Y."""
    from_maps: FloatArray
    """(scans, r, q): Y is about this times u."""

    def arranged(self, order: IntArray, signs: FloatArray) -> "Unmixing":
        """Multiply the components by `signs`, and then put them in `order`."""
        to_maps, from_maps = self.to_maps * signs[:, None], self.from_maps * signs
        return Unmixing(to_maps[:, order], from_maps[..., order])

    def scaled(self, gains: FloatArray) -> "Unmixing":
        """Multiply each map by its gain (scans, q), and divide its time course by it."""
        return Unmixing(self.to_maps * gains[:, :, None], self.from_maps / gains[:, None])

    def loadings(self, scans: WhitenedScans) -> FloatArray:
        """Return the time courses (scans, r, q) in the basis of each scan's stored components."""
        return np.array([scans.colouring(index) for index in range(len(scans))]) @ self.from_maps

    def explained_variance(self, scans: WhitenedScans) -> FloatArray:
        """Return each component's share (q,) of a scan's denoised variance, averaged over scans."""
        own = np.square(self.loadings(scans)).sum(axis=1) * np.square(self.to_maps).sum(axis=2)
        total = scans.variances.sum(axis=1) + scans.dropped_variance
        return (own / total[:, None]).mean(axis=0)

    def noise_variance(self, scans: WhitenedScans, n_kept: int) -> float:
        """Return sigma0^2: the PPCA residual after `n_kept` dimensions, in the maps' units."""
        variances = np.where(scans.variances > 0, scans.variances, np.inf)
        whitened = scans.residual_variances(n_kept)[:, None] / variances
        return float((np.square(self.to_maps) @ whitened[..., None]).mean())

    def map_noise(self, scans: WhitenedScans) -> FloatArray:
        """Return the most variance (scans, q) that each scan's noise can have given its maps.

        A map is the scan's projection on a time course, which also takes in the noise along it.
        That is put at the mean variance of the scan's leading dimensions that the maps leave over,
        which are its noisiest. A scan that has none left over gets infinity.
        """
        held = np.square(np.linalg.qr(self.to_maps.mT)[0]).sum(axis=2)
        n_left = scans.ranks - self.to_maps.shape[1]
        left = np.vecdot(scans.variances, np.maximum(1 - held, 0)) / np.maximum(n_left, 1)
        variances = np.where(scans.variances > 0, scans.variances, np.inf)
        noise = (np.square(self.to_maps) @ (left[:, None] / variances)[..., None])[..., 0]
        return np.where(n_left[:, None] > 0, noise, np.inf)

    def maps(self, scans: WhitenedScans, index: int) -> FloatArray:
        """Return one scan's maps (q, voxels)."""
        return self.to_maps[index].astype(np.float32) @ scans.data[index]

    def apply(self, scans: WhitenedScans, unmixed: Stack) -> None:
        """Write each scan's maps into `unmixed` (scans, q, voxels)."""

        def unmix(index: int) -> None:
            unmixed[index] = self.maps(scans, index)

        parallel_each(unmix, range(len(scans)))


def positive_skew(maps: FloatArray) -> FloatArray:
    """Return the signs (q,) that give centred maps their longer tail above zero."""
    return np.where(np.einsum("qv,qv,qv->q", maps, maps, maps) < 0, -1.0, 1.0)


def dual_regression(scans: WhitenedScans, loadings: FloatArray) -> Unmixing:
    """Regress each scan on the group maps, then on the time courses that this gave."""
    deviations = np.sqrt(scans.variances)
    to_maps = np.linalg.pinv(deviations[:, :, None] * loadings) * deviations[:, None]
    scale = np.linalg.norm(to_maps, axis=2, keepdims=True)
    return Unmixing(to_maps / scale, loadings * scale.mT)


def predict_missing(
    unmixed: Stack, missing: dict[int, IntArray], subjects: Subjects, ratio: FloatArray
) -> None:
    """Fill in the voxels of `unmixed` that a scan lacks.

    The prediction is the mean of the scans that have the voxel, moved towards the person's other
    visits. It moves further the larger `ratio` (q,), which is nu^2 / w.
    """
    if not missing:
        return
    voxels = np.unique(np.concatenate(list(missing.values())))

    def observed(index: int) -> tuple[FloatArray, FloatArray]:
        has = (~np.isin(voxels, missing.get(index, []))).astype(np.float32)
        return unmixed[index][:, voxels] * has, has

    total, count = np.zeros((unmixed.shape[1], len(voxels))), np.zeros(len(voxels))
    for values, has in parallel_map(observed, range(unmixed.shape[0])):
        total, count = total + values, count + has
    mean = total / count
    for index, absent in missing.items():
        own = [observed(scan) for scan in subjects.scans[subjects.of_scan[index]]]
        own_total, own_count = (np.sum(part, axis=0) for part in zip(*own, strict=True))
        pull = ratio[:, None] / (1 + ratio[:, None] * own_count)
        maps = np.array(unmixed[index])
        predicted = mean + pull * (own_total - own_count * mean)
        maps[:, absent] = predicted[:, np.searchsorted(voxels, absent)]
        unmixed[index] = maps
