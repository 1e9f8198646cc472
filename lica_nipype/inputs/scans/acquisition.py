"""What a run's sidecars say of the scanner, the sequence and the preprocessing."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from lica_nipype.errors import InputError
from lica_nipype.files import read_json
from lica_nipype.inputs.scans.companions import inherited_sidecars
from lica_nipype.inputs.scans.roots import roots_around
from lica_nipype.labels import parse_entities
from lica_nipype.phrases import printable

FIELDS = (
    *("Manufacturer", "ManufacturersModelName", "DeviceSerialNumber", "StationName"),
    *("MagneticFieldStrength", "SoftwareVersions", "ReceiveCoilName"),
    *("PulseSequenceType", "PulseSequenceDetails", "EchoTime", "FlipAngle", "SliceThickness"),
    *("MultibandAccelerationFactor", "ParallelReductionFactorInPlane", "PhaseEncodingDirection"),
    *("TotalReadoutTime", "PartialFourier", "NonlinearGradientCorrection"),
    *("SliceTimingCorrected", "Units", "SmoothingFWHM", "SoftwareFilters", "NuisanceParameters"),
)
_LONGEST = 300


def read_acquisition(bold: Path, sidecar: Path | None, raw_roots: Sequence[str]) -> dict[str, Any]:
    """Return the `FIELDS` that are stated, as numbers or text. A damaged sidecar states none.

    fMRIPrep copies few of them, so the raw run's sidecars are read too, if they can be found.
    """
    stated: dict[str, Any] = {}
    for path in filter(None, (sidecar, *_raw_sidecars(bold, raw_roots))):
        with suppress(InputError):
            stated = read_json(path) | stated
    return {name: _plain(stated[name]) for name in FIELDS if stated.get(name) not in (None, "n/a")}


def _raw_sidecars(bold: Path, raw_roots: Sequence[str]) -> Iterator[Path]:
    entities = parse_entities(bold.name)
    inner = Path(*(f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities), "func")
    own = list(bold.parents)[len(inner.parts) :][:1]  # the run's own data set, if it lies in one
    for root in map(Path, raw_roots or (roots_around(own[0], []) if own else ())):
        if root / inner != bold.parent and (root / inner).is_dir():
            yield from inherited_sidecars(root, inner / bold.name)


def _plain(value: Any) -> float | str:
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e9
    if is_number and math.isfinite(value):
        return value
    text = (
        value
        if isinstance(value, str)
        else re.sub(r'[][{}"]', "", json.dumps(value, sort_keys=True))
    )
    return printable(text[:_LONGEST]).strip()
