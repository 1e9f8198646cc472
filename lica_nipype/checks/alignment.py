"""Visits whose outline, anatomy or networks lie elsewhere than the others' do."""

from collections.abc import Iterator

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.checks.scans import FittedScans
from lica_nipype.model.scan_quality import far_below
from lica_nipype.phrases import some
from lica_nipype.stats.checks.concerns import Concern

_FEWEST_SCANS = 5
_POORER_FIT = 0.45


def misaligned(scans: FittedScans) -> dict[str, str]:
    """Return the names of such visits, each with its signs."""
    visits, usual = scans.visits, scans.usual_details

    def likeness(details: FloatArray) -> float:
        own, has = details.astype(float), np.isfinite(details)
        is_flat = has.sum() < 2 or not (own[has].std() and usual[has].std())
        return 0.0 if is_flat else float(np.corrcoef(own[has], usual[has])[0, 1])

    if len(visits) < _FEWEST_SCANS:
        return {}
    signs = {"its brain's outline is displaced": far_below(scans.overlaps, 6, 0.04)}
    anatomy, fits = np.array(list(map(likeness, scans.details))), scans.fit.scan_fits.mean(axis=1)
    if np.median(anatomy) > 0.5:
        signs["its anatomy is unlike the others'"] = far_below(anatomy, 5, 0.2)
    # A restless person's scans fit up to a third worse than the others', and need no warning.
    poorer = far_below(fits, 3.5, _POORER_FIT * float(np.median(fits)))
    signs["its networks fit far worse than the others'"] = poorer
    reasons = (" and ".join(why for why in signs if signs[why][i]) for i in range(len(visits)))
    return {x.record.name: why for x, why in zip(visits, reasons, strict=True) if why}


def check(scans: FittedScans) -> Iterator[Concern]:
    if named := misaligned(scans):
        yield Concern(
            "the scans that may be badly aligned",
            "Some scans may be badly aligned, or of poor quality: "
            f"{some(f'{name} ({why})' for name, why in named.items())}. They are still analysed. "
            "Check their registration, and leave bad ones out with --exclude.",
            list(named),
        )
