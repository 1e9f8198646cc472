"""What the iterative fits share: a record of convergence, and checkpoints."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.errors import warn

FEW_COMPONENTS = 20
"""Up to this many, iterations are cheap, and every component is brought to rest."""
_LEAST_SHARE = 1 / 3


@dataclass(frozen=True)
class Convergence:
    """The record of how an iterative fit converged."""

    converged: bool = True
    changes: list[float] = field(default_factory=list)
    """The relative change of the parameters in each iteration."""
    log_likelihood: list[float] = field(default_factory=list)
    """The log-likelihood at the start of each iteration. Only the published methods have one."""

    @classmethod
    def of(cls, changes: list[float], tolerance: float, likelihood: list[float]) -> "Convergence":
        """Return the record of a finished fit, and warn if it ran out of iterations."""
        converged = has_settled(changes, tolerance)
        if not converged:
            warn(
                f"The fit did not converge in {len(changes)} iterations: the parameters last "
                f"changed by {changes[-1]:.2g}, against a tolerance of {tolerance:g}. Raise "
                "--max-iter, or ask for fewer components."
            )
        return cls(converged, list(map(float, changes)), list(map(float, likelihood)))


class Checkpoints:
    """Saves a fit's state between iterations. This base class saves nothing."""

    def load(self, stage: str) -> dict[str, Any] | None:
        """Return the saved state, or None if there is none."""
        return None

    def save(self, stage: str, state: dict[str, Any]) -> None:
        """Save the state. A subclass may skip calls that come too often."""


def has_settled(changes: list[float], tolerance: float) -> bool:
    """Return whether the latest change is under the tolerance."""
    return bool(changes) and changes[-1] < tolerance


def must_settle(shares: FloatArray) -> BoolArray:
    """Mark the components that an iteration waits for, given the variances of their mean maps.

    Among many components, those that the scans hardly share are mostly noise, which has no
    optimum to settle in. They move along with the others, and stop when those do.
    """
    return (shares >= _LEAST_SHARE * shares.max()) | (len(shares) <= FEW_COMPONENTS)


def nearest_orthonormal(matrices: FloatArray) -> FloatArray:
    """Return the nearest matrix with orthonormal columns to each (r, q) matrix.

    This is the polar factor, the paper's H(.).
    """
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right
