"""What the iterative fits share: a record of convergence, and checkpoints."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import warn


@dataclass(frozen=True)
class Convergence:
    converged: bool = True
    changes: list[float] = field(default_factory=list)
    """The relative change of the parameters in each iteration."""
    log_likelihood: list[float] = field(default_factory=list)
    """At the start of each iteration; the published methods only."""


class Checkpoints:
    """Where a fit keeps its state between iterations. This one keeps nothing."""

    def load(self, stage: str) -> dict[str, Any] | None:
        return None

    def save(self, stage: str, state: dict[str, Any]) -> None:
        """Offer the state; an implementation may pass over offers that come too often."""


def has_settled(changes: list[float], tolerance: float) -> bool:
    return bool(changes) and changes[-1] < tolerance


def conclude(changes: list[float], tolerance: float, likelihood: list[float]) -> Convergence:
    """The record of a finished fit, with a warning if it only ran out of iterations."""
    converged = has_settled(changes, tolerance)
    if not converged:
        warn(
            f"The fit did not converge in {len(changes)} iterations: the parameters last changed "
            f"by {changes[-1]:.2g}, against a tolerance of {tolerance:g}. Raise --max-iter, or "
            "ask for fewer components."
        )
    return Convergence(converged, list(map(float, changes)), list(map(float, likelihood)))


def nearest_orthonormal(matrices: FloatArray) -> FloatArray:
    """The polar factor of each (r, q) matrix, which is the paper's H(.)."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right
