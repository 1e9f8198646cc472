"""The concern that a contrast compares scans of unequal quality.

A scan with less data or more noise has lower values inside every network. If quality differs
between groups or visits, that looks like an effect. The default maps are corrected for it, and the
correction works for all but extreme differences, so they draw a warning only for those.

A "gap" is the difference between the scans that a contrast adds and those that it subtracts. A
scan's "dimensions" are the degrees of freedom that denoising leaves, and its `scan_fits` are the
correlations of its maps with the population maps.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import warn
from lica_nipype.stats.checks.concerns import Concern, raised
from lica_nipype.stats.checks.differences import check_images, check_sidecars, gap_in, log_noise
from lica_nipype.stats.design.contrasts import Contrast
from lica_nipype.stats.design.matrix import Design
from lica_nipype.stats.models.families import measure_table
from lica_nipype.stats.models.group import GroupModel

# The largest relative gaps that draw no warning.
_MOST_IN_DIMENSIONS = 0.15
_MOST_IN_FIT = 0.02
# The same limits for a fit that is corrected for noise. The remaining bias matters more in a larger
# study, so beyond 100 people the limit on scan fit falls with the square root of their number.
_CORRECTED_IN_DIMENSIONS = 2.5
_CORRECTED_IN_FIT = 0.12
# A gap in scan fit that is due to run length is well corrected, so the limit rises by this much for
# each unit of the gap in log dimensions.
_FIT_FOR_LENGTH = 0.25
_MOST_IN_REPETITION_TIME = 0.05
_SAME_NOISE = 0.03
_LEVEL = 0.01

_BEYOND = "very unlike length or noise"
_WARNINGS = {
    "unlike amounts of data": "These contrasts compare scans with unlike amounts of data: {}. A "
    "scan with fewer usable volumes has weaker maps, which can pass for an effect. Add "
    "--constant-terms log_dimensions or, if the protocol changed, cut the runs to one length.",
    "unlike noise": "In these contrasts most networks stand out less from the noise on one side: "
    "{}. Another scanner or more motion does that, and it can pass for an effect inside every "
    "network. A large true change does it too. Check what you find with --map-scale signal.",
    _BEYOND: "These contrasts compare scans of very unlike length or noise: {}. Maps and regions "
    "are corrected for that, but at this size part of it can still pass for a change in strength "
    "or connectivity. A finding that is no larger than that is not called robust. Report it as a "
    "confound.",
    "unlike repetition times": "These contrasts compare scans with unlike repetition times: {}. "
    "That can pass for an effect on maps and on strength. Put the protocol in --constant-terms or, "
    "if it coincides with the contrast, report it as a confound.",
}


def check_model(
    model: GroupModel, contrasts: Sequence[Contrast], visits: Sequence[Mapping[str, Any]] = ()
) -> list[Concern]:
    """Warn of unequal scans and of what cannot be tested, now that the scans are fitted."""
    fits = None if model.is_signal else model.fit.scan_fits
    found = check_balance(model.design, contrasts, visits, fits, model.is_corrected)
    found += raised(check_images(model.design, contrasts, visits, model.settings) if visits else ())
    model.warn_of_untested(contrasts)
    return found


def check_balance(
    design: Design,
    contrasts: Sequence[Contrast],
    visits: Sequence[Mapping[str, Any]] = (),
    scan_fits: FloatArray | None = None,
    is_corrected: bool = False,
) -> list[Concern]:
    """Warn of contrasts that compare scans of unequal length, repetition time or noise.

    `visits` gives each scan's log dimensions and repetition time, which are known before the fit.
    `scan_fits` (scans, q) measures noise, and is known only after it.
    """
    own = [visits[row] for row in design.rows] if visits else [{}] * len(design.rows)
    amounts = np.array([visit.get("log_dimensions", 0) for visit in own])
    steps = np.log([visit.get("repetition_time", 1) for visit in own])
    noise = log_noise(own)
    found: dict[str, dict[str, float]] = {cause: {} for cause in _WARNINGS}
    most_in_dimensions, most_in_fit, for_length = _MOST_IN_DIMENSIONS, _MOST_IN_FIT, 0.0
    if is_corrected:
        in_fit = _CORRECTED_IN_FIT * min(1, np.sqrt(100 / len(design.subjects)))
        most_in_dimensions, most_in_fit = _CORRECTED_IN_DIMENSIONS, max(in_fit, _MOST_IN_FIT)
        for_length = _FIT_FOR_LENGTH
    for contrast in contrasts:
        if (gap := np.expm1(gap_in(design, contrast, steps))) > _MOST_IN_REPETITION_TIME:
            found["unlike repetition times"][contrast.name] = gap
        log_gap = gap_in(design, contrast, amounts)
        cause, gap = "unlike amounts of data", np.expm1(log_gap)
        if gap <= most_in_dimensions:
            most = most_in_fit + for_length * log_gap
            cause, gap = "unlike noise", _gap_in_fit(design, contrast, scan_fits, most)
            if log_gap < _SAME_NOISE and gap_in(design, contrast, noise) < _SAME_NOISE:
                gap = 0.0  # The networks themselves differ.
        if gap > 0:
            found[_BEYOND if is_corrected else cause][contrast.name] = gap
    concerns = list(check_sidecars(design, contrasts, visits) if visits else ())
    for cause, gaps in found.items():
        text = _WARNINGS[cause].format(", ".join(f"{x} (by {gap:.0%})" for x, gap in gaps.items()))
        if gaps and cause == _BEYOND:  # The verdicts hear of this through its bound.
            warn(text)
        elif gaps:
            concerns.append(Concern(f"scans of {cause}", text, contrasts=list(gaps)))
    return raised(concerns)


def _gap_in_fit(design: Design, contrast: Contrast, fits: FloatArray | None, most: float) -> float:
    """Return the relative gap in scan fit, or 0 unless it is over `most` and significant.

    It takes the median over networks, so that a true change in one network does not count.
    """
    if fits is None:
        return 0.0
    fits = np.median(fits[design.rows], axis=1)
    fits = fits / fits.mean()
    gap = gap_in(design, contrast, fits)
    if gap <= most:
        return 0.0
    test = measure_table((fits - 1)[:, None], design, contrast)
    return gap if test.p[0] < _LEVEL else 0.0
