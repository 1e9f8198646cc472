"""Sessions at which everybody's anatomy lies elsewhere, as after a change of distortion correction.

Where an image has moved by u, its logarithm changes by u times its gradient. So u is found by
regression, in each part of the brain, on the mean images of people who came to both sessions.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from lica_nipype.arrays import FloatArray, parallel_map
from lica_nipype.checks.scans import FittedScans, polynomials
from lica_nipype.images.grid import VolumeGrid
from lica_nipype.stats.checks.concerns import Concern
from lica_nipype.store.reductions import Reduced

_FEWEST_PEOPLE, _MOST_PEOPLE, _MOST_SESSIONS = 6, 12, 8
_VOXELS, _PARTS = 6000, 3
_EXPLAINED = 0.25
"""A displacement that explains less of the change in a part is taken for chance."""
_LARGEST = 0.004
"""The displacement that is passed over, as a share of the brain's length: 0.7 mm in a human."""


class _Probe:
    """Some voxels whose six neighbours are in the mask too, in 27 parts of the brain."""

    def __init__(self, scans: FittedScans, grid: VolumeGrid) -> None:
        self.mask, self.sizes = scans.mask, grid.voxel_sizes
        locations, steps = np.flatnonzero(self.mask.inside), np.cumprod([1, *grid.shape[:2]])
        chosen = np.random.default_rng(0).permutation(locations)[:_VOXELS]
        around = chosen + np.array([0, *steps, *-steps])[:, None]
        around = around[:, self.mask.inside[around % grid.size].all(axis=0)]
        self.voxels = np.searchsorted(locations, around % grid.size)
        self.places = grid.coordinates(around[0])

    def image(self, visit: Reduced) -> FloatArray:
        """Return (7, n) the logarithm of a mean image at the voxels and at their neighbours."""
        own = visit.mean_on(self.mask)[self.voxels]
        return np.log(np.where(own > 0, own, np.nan))

    def displacement(self, pairs: Sequence[tuple[FloatArray, FloatArray]]) -> FloatArray:
        """Return (parts, 3) how far, in mm, the second images of the `pairs` lie from the first."""
        change = np.array([second[0] - first[0] for first, second in pairs])
        sums = np.array([first + second for first, second in pairs])
        slopes = (sums[:, 1:4] - sums[:, 4:]).mT / (4 * self.sizes)
        edges = np.quantile(self.places, np.arange(1, _PARTS) / _PARTS, axis=0)
        parts = (self.places[:, None] > edges).sum(axis=1) @ _PARTS ** np.arange(3)
        found = np.zeros((_PARTS**3, 3))
        for part in (x for x in np.unique(parts) if np.count_nonzero(parts == x) >= 30):
            # A coil's gain is smooth, so polynomials are taken out of each person's images.
            smooth = polynomials(self.places[parts == part], 3)
            both = np.dstack([slopes[:, parts == part], change[:, parts == part]])
            both = both[np.isfinite(both).all(axis=(1, 2))]
            both = (both - smooth @ (smooth.T @ both)).reshape(-1, 4)
            products = both.T @ both  # The ridge stills an axis along which the image is flat.
            ridge = 1e-4 * len(both) / np.square(self.sizes) + 1e-12
            shift = np.linalg.solve(products[:3, :3] + np.diag(ridge), products[:3, 3])
            found[part] = shift * (shift @ products[:3, 3] > _EXPLAINED * products[3, 3])
        return found


def check(scans: FittedScans) -> Iterator[Concern]:
    grid, sessions = scans.mask.grid, defaultdict[str | None, dict[str, Reduced]](dict)
    if not (isinstance(grid, VolumeGrid) and all(x.record.mean_signal for x in scans.visits)):
        return
    for visit in scans.visits:
        sessions[visit.record.visit[1]][visit.record.visit[0]] = visit
    usual, *others = sorted(sessions, key=lambda label: -len(sessions[label]))[:_MOST_SESSIONS]
    probe = _Probe(scans, grid)
    for label in others if len(probe.places) > 100 else ():
        people = [person for person in sessions[label] if person in sessions[usual]]
        if len(people := people[:: max(1, -(-len(people) // _MOST_PEOPLE))]) < _FEWEST_PEOPLE:
            continue
        images = (
            parallel_map(probe.image, [sessions[x][y] for y in people]) for x in (usual, label)
        )
        pairs = list(zip(*images, strict=True))
        # What two halves of the people agree on is shared, and no chance of registration.
        shared = np.vecdot(probe.displacement(pairs[::2]), probe.displacement(pairs[1::2]))
        if (size := np.sqrt(max(0, shared.mean()))) > _LARGEST * np.ptp(probe.places, axis=0).max():
            yield Concern(
                f"a displacement of the anatomy at ses-{label}",
                f"At ses-{label}, people's anatomy lies about {size:.2g} mm from where it does at "
                f"ses-{usual}. A change of registration or of distortion correction does that, and "
                "it can pass for a change in the networks. Preprocess all of a person's visits "
                "together and alike, or report it as a confound.",
                [visit.record.name for visit in sessions[label].values()],
                cancels=True,
            )
