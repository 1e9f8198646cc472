"""Whether a contrast compares scans with unlike amounts of data.

Maps are scaled to unit variance, noise included, so a scan with less data has lower values inside
every network. Where that goes with group or visit, it reads as a difference.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lica_nipype.errors import warn
from lica_nipype.stats.contrasts import Contrast
from lica_nipype.stats.design import Design

_LARGEST_RATIO = 1.15


def warn_of_imbalance(
    design: Design, contrasts: Sequence[Contrast], visits: Sequence[Mapping[str, Any]]
) -> None:
    amounts = np.array([visits[row]["log_dimensions"] for row in design.rows])
    amounts, inverse, uneven = amounts - amounts.mean(), np.linalg.pinv(design.matrix), []
    for contrast in contrasts:
        weights = contrast.weights @ inverse
        ratio = np.exp(np.abs(2 * (weights @ amounts) / np.abs(weights).sum(axis=1)).max())
        if ratio > _LARGEST_RATIO:
            uneven.append(f"{contrast.name} ({ratio - 1:.0%} more on one side)")
    if uneven:
        warn(
            f"These contrasts compare scans with unlike amounts of data: {', '.join(uneven)}. A "
            "scan with fewer usable volumes has weaker maps, which can pass for an effect. Add "
            "--constant-terms log_dimensions or, if the protocol changed, cut the runs to one "
            "length."
        )
