"""How large an effect scans of unlike noise or length can leave in one study.

The corrections for noise leave a small bias, which a large study finds significant. It touches
every network, whereas a true change stands out from the rest. So the same contrast's effects on
all measures serve as negative controls: a finding must lie beyond their centre and their spread.

That bound is kept between two limits, which grow with the contrast's effect on the scans' quality.
Where the sides are alike it therefore vanishes, and a change in every network can be robust.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from lica_nipype.arrays import BoolArray, FloatArray
from lica_nipype.stats.checks.repeats import Tests
from lica_nipype.stats.measures import KINDS

_MOST = 3.0
"""The upper limit, in the units of `Kind.bias`, which is the lower."""
_TAIL = 0.0015


class Bounds:
    """`qualities` (scans, n) are logarithms of what a scan's error variance is proportional to.

    `controls` are each measure's values (scans, results).
    """

    def __init__(self, qualities: FloatArray, controls: Mapping[str, FloatArray]) -> None:
        self._qualities, self._controls = qualities, controls
        self._measured: dict[str, tuple[dict[str, FloatArray], FloatArray]] = {}

    def _negative_controls(self, tests: Tests) -> tuple[dict[str, FloatArray], FloatArray]:
        """Return each measure's median effects (k,), and the spread in standard errors of all."""
        if (contrast := tests.contrast).name not in self._measured:
            centres, departures = {}, [np.zeros((len(contrast.weights), 1))]
            for kind, values in self._controls.items():
                effects, errors = tests.on(values).by_row
                centres[kind] = np.median(effects, axis=1, keepdims=True)
                departures.append(np.abs(effects - centres[kind]) / errors)
            spread = 1.4826 * np.median(np.hstack(departures), axis=1, keepdims=True)
            self._measured[contrast.name] = centres, np.maximum(spread, 1)
        return self._measured[contrast.name]

    def are_within(self, tests: Tests, kind: str) -> BoolArray:
        """Mark the findings no larger than the bias from one side's noisier or shorter scans."""
        (effects, errors), (centres, spread) = tests.by_row, self._negative_controls(tests)
        critical = -special.stdtrit(max(tests.original.freedom, 1), _TAIL)
        measured = np.abs(centres.get(kind, 0)) + critical * spread * errors
        gaps = np.abs(tests.effects_on(self._qualities)).sum(axis=1, keepdims=True)
        unit = gaps * tests.deviations
        # Of an omnibus test's rows, the one that shows the finding best is judged.
        is_within = np.abs(effects) <= np.clip(measured, KINDS[kind].bias * unit, _MOST * unit)
        return np.take_along_axis(is_within, np.abs(effects / errors).argmax(axis=0)[None], 0)[0]
