"""The concern that a contrast compares unlike images, by their own voxels or by their sidecars."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import warn
from lica_nipype.phrases import count, some
from lica_nipype.settings import Fitting
from lica_nipype.stats.checks.concerns import Concern
from lica_nipype.stats.design.contrasts import Contrast, scan_shares
from lica_nipype.stats.design.matrix import SESSION, Design
from lica_nipype.stats.models.families import measure_table

Visit = Mapping[str, Any]

_LEVEL = 0.005
_SHARE_OF_SCANS = 0.3
"""A sidecar's value is named if it is this much more common on one side of a contrast."""
_SAME_NUMBER = 0.03
_SHAPES = ("region", "cluster")
_ADJUST = (
    "If it does not coincide with the contrast, put its cause in --constant-terms. Otherwise "
    "report it as a confound."
)


class _Quality(NamedTuple):
    """Something that the images show of themselves."""

    what: str
    """Words that can follow "differ in"."""
    most: float
    """The largest gap between a contrast's sides that is passed over."""
    why: str
    spares: Sequence[str] | None = ()
    """The kinds of result that it cannot explain, or None if it is removed or bounded."""
    is_log: bool = False
    for_length: float = 0.0
    """How far it can move, either way, with the logarithm of a scan's dimensions."""


_MEASURED = {
    "spikes": _Quality("spikes too small to censor", 0.03, "Those can pass for any effect."),
    "clipped": _Quality("their share of clipped values", 0.001, "Clipping weakens bright voxels."),
    "rounding": _Quality("how coarsely they were rounded", 0.02, "Rounding changes the signal."),
    "missing": _Quality("how much of the brain is missing", 0.02, "That changes each scan's fit."),
}


def _measured(visits: Sequence[Visit], name: str) -> FloatArray:
    return np.array([visit.get("measures", {}).get(name) for visit in visits], float)


def log_noise(visits: Sequence[Visit]) -> FloatArray:
    """Return the logarithm of each visit's noise in the units of strength, or NaN if unknown."""
    levels = np.array([visit.get("level") for visit in visits], float)
    noise = np.maximum(_measured(visits, "noise"), 1e-30)
    return np.log(noise if np.isnan(levels).any() else noise / levels)


def _qualities(visits: Sequence[Visit], fitting: Fitting) -> Iterator[tuple[Any, ...]]:
    """Yield each quality, with every visit's value or vector. NaN stands for an unknown one.

    Where there are several ways to measure it, a contrast's sides must differ in each.
    """
    levels = np.array([visit.get("level") for visit in visits], float)
    has_mean = not np.isnan(levels).any()
    why = "A change of gain is divided out, but an offset or a new scanner is not."
    yield _Quality("their mean level", 0.15, why, None, True), np.log(levels)
    why = (
        "A new scanner or sequence does that, and so does an offset or a scaling of the values. It "
        "can pass for a change in strength."
        if has_mean
        else "The runs have no baseline. Strength is therefore in the input's units, where a "
        "change of scanner gain passes for an effect."
    )
    spares = ("connectivity", *(_SHAPES if fitting.map_scale == "shape" else ()))
    is_bounded = has_mean and fitting.corrects_noise  # See bounds.py.
    yield (
        _Quality("the size of their noise", 0.08, why, None if is_bounded else spares, True),
        log_noise(visits),
    )
    is_removed = has_mean and fitting.scales_voxels
    why = "Another coil or intensity correction does that. " + (
        "Each voxel is divided by its own mean, which removes it."
        if is_removed
        else "Without a mean to divide each voxel by, it can pass for a change in any network."
    )
    profiles = [visit.get("profile", np.nan) for visit in visits]
    yield _Quality("their profile of brightness", 0.04, why, None if is_removed else ()), profiles
    why = (
        "Those are the strongest patterns beyond the networks. Motion, ghosts or leakage between "
        "slices make them, and they can pass for any effect."
    )
    patterns = np.log(np.array([visit.get("patterns") for visit in visits], float)) / 2
    # Neither more thermal noise nor another gain changes both of these.
    ways = patterns, patterns + log_noise(visits)
    yield _Quality("their structured noise", 0.12, why, (), True, 0.25), *ways
    yield from ((quality, _measured(visits, name)) for name, quality in _MEASURED.items())


def gap_in(design: Design, contrast: Contrast, values: FloatArray) -> float:
    """Return the difference in `values` between the scans that the contrast adds and subtracts."""
    return float(np.abs(2 * scan_shares(design, contrast) @ (values - values.mean())).max())


def _gap(design: Design, contrast: Contrast, values: FloatArray, most: float) -> float:
    """Return the gap in `values` (scans, k) between a contrast's sides, or 0 if it is slight."""
    values = values - values.mean(axis=0)
    gaps = 2 * scan_shares(design, contrast) @ values
    if (gap := float(np.linalg.norm(gaps, axis=1).max())) <= most:
        return 0.0
    # A value that does not vary within the sides could not be tested without a trace of noise.
    values = values + np.random.default_rng(0).normal(0, most / 100, values.shape)
    p = measure_table(values / values.std(axis=0), design, contrast).p
    return gap if p[np.abs(gaps).max(axis=0) > gap / 4].min() * len(p) < _LEVEL else 0.0


def check_images(
    design: Design, contrasts: Sequence[Contrast], visits: Sequence[Visit], fitting: Fitting
) -> Iterator[Concern]:
    """Compare the sides of each contrast on what screening and the fit measured in the `visits`."""
    visits = [visits[row] for row in design.rows]
    lengths = np.array([visit.get("log_dimensions", 0) for visit in visits])
    unlike = {x.name: gap_in(design, x, lengths) for x in contrasts}
    for quality, *ways in _qualities(visits, fitting):
        ways = [np.reshape(own, (len(own), -1)) for own in ways]
        if not all(np.isfinite(own).all() for own in ways):
            continue
        most = {name: quality.most + quality.for_length * gap for name, gap in unlike.items()}
        gaps = {x.name: min(_gap(design, x, own, most[x.name]) for own in ways) for x in contrasts}
        gaps = {name: gap for name, gap in gaps.items() if gap}
        sizes = (f"{k} (by {np.expm1(x) if quality.is_log else x:.1%})" for k, x in gaps.items())
        said = f"These contrasts compare scans that differ in {quality.what}: {some(sizes)}. "
        if gaps and quality.spares is None:
            warn(said + quality.why)
        elif gaps:
            what, text = f"a difference in {quality.what}", f"{said}{quality.why} {_ADJUST}"
            yield Concern(
                what.replace("their", "the scans'"), text, (), [*gaps], quality.spares or ()
            )


def _merged(values: pd.Series) -> pd.Series:
    """Return a field's values as text, with numbers that differ only by rounding made equal."""
    names: dict[Any, str] = {}
    start = -np.inf
    for number in sorted({x for x in values.dropna() if not isinstance(x, str)}):
        start = start if number - start <= _SAME_NUMBER * abs(number) else number
        names[number] = f"{start:g}"
    return values.map(lambda x: names.get(x, x), na_action="ignore")


def check_sidecars(
    design: Design, contrasts: Sequence[Contrast], visits: Sequence[Visit]
) -> Iterator[Concern]:
    """Compare the sides of each contrast on the scanner, the sequence and the preprocessing."""
    stated = pd.DataFrame([visits[row].get("acquisition", {}) for row in design.rows], dtype=object)
    sessions, found = design.table[SESSION].to_numpy(), dict[str, dict[str, str]]()
    for field, values in ((name, _merged(own)) for name, own in stated.items()):
        if len(common := [x for x, _ in Counter(values.dropna()).most_common(50)]) < 2:
            continue
        marks = pd.DataFrame({x: (values == x).where(values.notna()) for x in common}, dtype=float)
        marks = (marks - marks.mean()).fillna(0).to_numpy()
        for contrast in contrasts:
            if np.abs(scan_shares(design, contrast) @ marks).sum(axis=1).max() > _SHARE_OF_SCANS:
                places = (f"{x} ({_where(sessions[values == x])})" for x in common)
                found.setdefault(contrast.name, {})[field] = f"{field} is {some(places, 4)}"
    for fields in dict.fromkeys(tuple(own.values()) for own in found.values()):
        names = [name for name, own in found.items() if tuple(own.values()) == fields]
        yield Concern(
            f"a difference in the scans' {some(found[names[0]])}",
            f"These contrasts compare scans that were made in different ways: {some(names)}. Their "
            f"sidecars say that {'; '.join(fields)}. That can pass for any effect. {_ADJUST}",
            contrasts=names,
        )


def _where(sessions: Any) -> str:
    labels = some((f"ses-{label}" for label in sessions if label), 4)
    return " at ".join(filter(None, [count(len(sessions), "scan"), labels]))
