"""Whether a contrast compares scans of unlike quality.

Shape maps are scaled to unit variance, noise included, so a scan with less data or more noise has
lower values inside every network. Where that goes with group or visit, it reads as a difference.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import warn
from lica_nipype.settings import Fitting, Testing
from lica_nipype.stats.contrasts import Contrast
from lica_nipype.stats.design import Design
from lica_nipype.stats.networks import measure_table

_MOST_IN_DIMENSIONS = 0.15
_MOST_IN_FIT = 0.02
_LEVEL = 0.01


def warn_of_imbalance(
    design: Design,
    contrasts: Sequence[Contrast],
    settings: Fitting,
    visits: Sequence[Mapping[str, Any]] = (),
    scan_fits: FloatArray | None = None,
) -> None:
    """By the `visits`' dimensions, known before the fit, and by the `scan_fits` (scans, q)."""
    if settings.map_scale == "signal":
        return
    shorter, noisier = [], []
    for contrast in contrasts:
        if visits and (gap := _gap_in_dimensions(design, contrast, visits)) > _MOST_IN_DIMENSIONS:
            shorter.append(f"{contrast.name} ({gap:.0%} more on one side)")
        elif scan_fits is not None and (gap := _gap_in_fit(design, contrast, scan_fits)):
            noisier.append(f"{contrast.name} (by {gap:.0%})")
    if shorter:
        warn(
            f"These contrasts compare scans with unlike amounts of data: {', '.join(shorter)}. A "
            "scan with fewer usable volumes has weaker maps, which can pass for an effect. Add "
            "--constant-terms log_dimensions or, if the protocol changed, use --map-scale signal."
        )
    if noisier:
        warn(
            "In these contrasts most networks stand out less from the noise on one side: "
            f"{', '.join(noisier)}. Another scanner or more motion does that, and it can pass for "
            "an effect inside every network. Check what you find with --map-scale signal."
        )


def _gap(design: Design, contrast: Contrast, values: FloatArray) -> float:
    """The difference in `values` between the scans that the contrast adds and subtracts."""
    weights = contrast.weights @ np.linalg.pinv(design.matrix)
    differences = 2 * (weights @ (values - values.mean())) / np.abs(weights).sum(axis=1)
    return float(np.abs(differences).max())


def _gap_in_dimensions(
    design: Design, contrast: Contrast, visits: Sequence[Mapping[str, Any]]
) -> float:
    amounts = np.array([visits[row]["log_dimensions"] for row in design.rows])
    return float(np.expm1(_gap(design, contrast, amounts)))


def _gap_in_fit(design: Design, contrast: Contrast, scan_fits: FloatArray) -> float:
    """0 unless it is both large and beyond chance. The median overlooks one network's change."""
    fits = np.median(scan_fits[design.rows], axis=1)
    fits = fits / fits.mean()
    gap = _gap(design, contrast, fits)
    if gap <= _MOST_IN_FIT:
        return 0.0
    test = measure_table((fits - 1)[:, None], design, contrast, Testing(n_permutations=0))
    return gap if test.p[0] < _LEVEL else 0.0
