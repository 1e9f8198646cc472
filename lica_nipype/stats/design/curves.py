"""A numeric variable whose effect is a curve: a polynomial or a natural cubic spline."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import InputError, warn
from lica_nipype.stats.design.factors import Numeric
from lica_nipype.stats.parsing.formula import Shape

_MARGIN = 0.01
"""Values this share of the range beyond the data draw no warning, since labels are rounded."""


@dataclass(frozen=True, kw_only=True)
class Curve(Numeric):
    """A numeric variable with several design columns, which are zero at its centre."""

    knots: FloatArray
    """The least and greatest value, with equally spaced quantiles between them, as in R's ns()."""
    basis: Callable[[FloatArray], FloatArray]
    """Takes values (n,) to columns (n, degrees of freedom)."""

    @classmethod
    def through(cls, line: Numeric, shape: Shape) -> "Curve":
        """Give a numeric variable a curve of that shape."""
        name, values, distinct = line.name, line.values, np.unique(line.values)
        if len(distinct) <= shape.freedom:
            raise InputError(
                f"{name} has {len(distinct)} different values, and a curve with {shape.freedom} "
                f"degrees of freedom needs {shape.freedom + 1}. Ask for fewer."
            )
        shares = np.linspace(0, 1, shape.freedom + 1)
        knots = np.quantile(values, shares)
        if np.diff(knots).min() == 0:  # as when most people have 0 months at baseline
            knots = np.quantile(distinct, shares)
        raw = partial(_natural_spline if shape.kind == "spline" else _polynomial, knots)
        origin = raw(np.array([line.centre]))
        turn = np.linalg.inv(np.linalg.qr(raw(values) - origin, "r")) * np.sqrt(len(values))
        basis = partial(_orthonormal, raw, origin, turn)
        return cls(name, values, line.centre, knots=knots, basis=basis)

    def _scaled(self, values: FloatArray, reduced: bool) -> FloatArray:
        low, high = self.knots[[0, -1]]
        if np.abs(values - (low + high) / 2).max() > (0.5 + _MARGIN) * (high - low):
            warn(
                f"A bracket sets {self.name} to {values[0]:g}, but the data run from {low:g} to "
                f"{high:g}. Beyond them the curve is a guess."
            )
        return self.basis(values)

    def steps(self) -> list[tuple[str, str]]:
        return list(pairwise(f"{knot:.10g}" for knot in self.knots))


def _orthonormal(
    raw: Callable[[FloatArray], FloatArray],
    origin: FloatArray,
    turn: FloatArray,
    values: FloatArray,
) -> FloatArray:
    return (raw(values) - origin) @ turn


def _polynomial(knots: FloatArray, values: FloatArray) -> FloatArray:
    scaled = 2 * (values - knots[0]) / np.ptp(knots) - 1
    return np.polynomial.legendre.legvander(scaled, len(knots) - 1)[:, 1:]


def _natural_spline(knots: FloatArray, values: FloatArray) -> FloatArray:
    """Return the splines that are 1 at one knot and 0 at the others. They end in straight lines."""
    from scipy.interpolate import CubicSpline  # slow to import

    splines = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = np.clip(values, knots[0], knots[-1])
    return splines(inside) + (values - inside)[:, None] * splines(inside, 1)
