"""A run's nuisance regressors, from the confounds file of any fMRIPrep version."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lica_nipype.arrays import FloatArray
from lica_nipype.denoise.regressors import HEAD_RADIUS_MM, expand, framewise_displacement
from lica_nipype.errors import InputError, warn
from lica_nipype.files import read_json
from lica_nipype.inputs.tables.reading import Table, header_key, read_table
from lica_nipype.phrases import some

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
TISSUES = ("csf", "white_matter", "global_signal")
N_COMPCOR = 5

_COMPCOR_PREFIXES = {"CSF": "c_comp_cor_", "WM": "w_comp_cor_"}
_OLD_TRANSLATIONS = {"x": "trans_x", "y": "trans_y", "z": "trans_z"}
_NAMES = {header_key(n): n for n in (*MOTION, *TISSUES, "framewise_displacement")}
_NAMES |= _OLD_TRANSLATIONS
_OLD_NUMBERED = {"acompcor": "a_comp_cor_", "nonsteadystateoutlier": "non_steady_state_outlier"}
_MISSING = frozenset({"", "n/a", "na", "#n/a", "null", "none"})
_RESTORE = "Restore the file that fMRIPrep wrote"


@dataclass(frozen=True)
class Confounds:
    """What is known about a run's frames.

    `regressors` is (volumes, k), neither centred nor scaled, with NaN where a value is unknown.
    `displacement` is in mm: 0 for the first frame, and infinite where it is unknown, so that any
    threshold censors the frame. `n_dummy` counts the leading non-steady-state frames.
    """

    regressors: FloatArray
    names: tuple[str, ...]
    displacement: FloatArray | None
    n_dummy: int
    motion: FloatArray | None = None
    """(volumes, 6) the parameters, in mm and radians, if all are known."""
    is_breathing: bool = False
    """Whether the displacement is mostly breathing."""


def _modern(name: str) -> str:
    """Return the name that a column has had since fMRIPrep 1.2."""
    name = name.lower().replace(" ", "").partition("_hash-")[0]
    if name.endswith("filtered"):
        return _modern(name.removesuffix("filtered").rstrip("_")) + "_filtered"
    if "_" in name:
        return name
    stem = name.rstrip("0123456789")
    return (
        _OLD_NUMBERED[stem] + name[len(stem) :] if stem in _OLD_NUMBERED else _NAMES.get(name, name)
    )


class _Columns:
    """A confounds table under modern names. Only the columns asked for are converted."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.path = table.path
        self.written = {_modern(name): name for name in table.header}
        # XCP-D keeps the raw motion beside the filtered, by which it censored.
        filtered = (x for x in self.written if x.endswith("_filtered"))
        self.written |= {x.removesuffix("_filtered"): self.written[x] for x in filtered}
        self.is_old = "RotX" in table.header

    def __contains__(self, name: str) -> bool:
        return name in self.written

    def numbered(self, prefix: str) -> list[str]:
        names = (n for n in self.written if n.startswith(prefix) and n[len(prefix) :].isdecimal())
        return sorted(names, key=lambda name: int(name[len(prefix) :]))

    def get(self, name: str) -> FloatArray | None:
        """Return a column, or None if it is absent or holds no number."""
        index = self.table.find(self.written[name]) if name in self else None
        if index is None:
            return None
        cells = [row.cells[index] for row in self.table.rows]
        try:
            values = np.array(["nan" if cell == "n/a" else cell for cell in cells], float)
        except ValueError:
            values = np.array([self._number(r.cells[index], r.line, name) for r in self.table.rows])
        values[~np.isfinite(values)] = np.nan
        return None if np.isnan(values).all() else values

    def _number(self, text: str, line: int, name: str) -> float:
        try:
            return float(text)
        except ValueError:
            text = text.strip().lower()
        if text in _MISSING:
            return np.nan
        # fMRIPrep groups no thousands, so a lone comma is a spreadsheet's decimal mark.
        if self.table.separator != "," and re.fullmatch(r"[+-]?\d+,\d+(e[+-]?\d+)?", text):
            return float(text.replace(",", "."))
        raise InputError(
            f"{self.path}, line {line}: {name} is {text[:40]!r}, not a number. {_RESTORE}."
        )


def read_confounds(path: Path, strategy: str, n_volumes: int | None) -> Confounds:
    """Read the regressors of a `--nuisance-regressors` strategy, and what censoring needs."""
    return confounds_in(read_table(path, _NAMES), strategy, n_volumes)


def confounds_in(table: Table, strategy: str, n_volumes: int | None) -> Confounds:
    """Take the same from a confounds table that has been read."""
    n_volumes = len(table.rows) if n_volumes is None else n_volumes
    _check_shape(table, n_volumes)
    columns = _Columns(table)
    regressors, motion = _regressors(columns, strategy), _motion(columns)
    return Confounds(
        regressors=np.column_stack([np.empty((n_volumes, 0)), *regressors.values()]),
        names=tuple(regressors),
        displacement=_displacement(columns, motion),
        n_dummy=_count_dummies(columns),
        motion=None if motion is None or np.isnan(motion).any() else motion,
    )


def _check_shape(table: Table, n_volumes: int) -> None:
    if not any(_modern(name) in _NAMES.values() for name in table.header):
        raise InputError(
            f"{table.path} has none of fMRIPrep's motion or tissue columns, such as trans_x. "
            f"{_RESTORE}."
        )
    if len(table.rows) != n_volumes:
        raise InputError(
            f"{table.path} has {len(table.rows)} rows, but its BOLD has {n_volumes} volumes. "
            "If one was cut, restore it, and drop frames with --dummy-scans. If fMRIPrep wrote "
            "them so, preprocess the run again, or leave it out with --exclude."
        )
    for row in table.rows:
        if len(row.cells) < len(table.header) or table.overflows(row):
            raise InputError(
                f"{table.path}, line {row.line}: {len(row.cells)} values under "
                f"{len(table.header)} column names. {_RESTORE}."
            )


def _regressors(columns: _Columns, strategy: str) -> dict[str, FloatArray]:
    if strategy == "none":
        return {}
    motion = _usable(columns, MOTION)
    if lacking := [name for name in MOTION if name not in motion]:
        raise InputError(
            f"{columns.path} has no values for {some(lacking)}, which {strategy} needs. "
            f"{_RESTORE}, or use --nuisance-regressors none."
        )
    if strategy == "24P":
        return expand(motion, squares=True)
    if strategy == "36P":
        return expand(motion | _tissues(columns, TISSUES), squares=True)
    assert strategy in ("acompcor", "acompcor_gsr"), f"{strategy} has no regressors"
    regressors = expand(motion, squares=False) | _compcor(columns)
    regressors |= _usable(columns, columns.numbered("cosine"))
    if strategy == "acompcor_gsr":
        regressors |= _tissues(columns, ("global_signal",))
    return regressors


def _usable(columns: _Columns, names: list[str] | tuple[str, ...]) -> dict[str, FloatArray]:
    return {name: values for name in names if (values := columns.get(name)) is not None}


def _tissues(columns: _Columns, names: tuple[str, ...]) -> dict[str, FloatArray]:
    found = _usable(columns, names)
    lacking = [name for name in names if name not in found]
    # An empty tissue mask gives a column of n/a, and the first releases wrote no CSF column.
    explained = all(name in columns or (name == "csf" and columns.is_old) for name in lacking)
    if not found or not explained:
        raise InputError(
            f"{columns.path} has no values for {some(lacking)}. {_RESTORE}, or use "
            "--nuisance-regressors 24P."
        )
    if lacking:
        warn(f"{columns.path} has no values for {some(lacking)}; the run is denoised without.")
    return found


def _compcor(columns: _Columns) -> dict[str, FloatArray]:
    by_mask = _compcor_names(columns)
    found = {mask: _usable(columns, by_mask.get(mask, [])[:N_COMPCOR]) for mask in ("CSF", "WM")}
    if any(found.values()):
        if any(len(components) < N_COMPCOR for components in found.values()):
            warn(
                f"{columns.path} has only {len(found['CSF'])} CSF and {len(found['WM'])} "
                f"white-matter CompCor components, not {N_COMPCOR} of each; those are used."
            )
        return found["CSF"] | found["WM"]
    if combined := _usable(columns, by_mask.get("combined", [])[: 2 * N_COMPCOR]):
        warn(
            f"{columns.path} has no separate CSF and white-matter CompCor components; "
            f"{len(combined)} from their combined mask are used."
        )
        return combined
    raise InputError(
        f"{columns.path} has no anatomical CompCor components. Use --nuisance-regressors 36P or "
        "24P."
    )


def _compcor_names(columns: _Columns) -> dict[str, list[str]]:
    """Return the columns of each mask's anatomical components, strongest first."""
    named = {mask: columns.numbered(prefix) for mask, prefix in _COMPCOR_PREFIXES.items()}
    anatomical = columns.numbered("a_comp_cor_")
    if any(named.values()) or not anatomical:
        return named | {"combined": anatomical}
    sidecar = columns.path.with_suffix(".json")
    if not (sidecar.exists() or sidecar.is_symlink()):
        # Up to 1.3 there was no sidecar, no expansion, and six components of the combined mask.
        if len(anatomical) <= 6 and "trans_x_derivative1" not in columns:
            return {"combined": anatomical}
        raise InputError(
            f"{sidecar} is missing, and only it says which a_comp_cor columns are CSF and which "
            "white matter. Restore it, or use --nuisance-regressors 36P."
        )
    described = read_json(sidecar)
    by_mask: dict[str, list[str]] = {}
    for name in anatomical:
        entry = described.get(name)
        if not isinstance(entry, dict) or "Mask" not in entry:
            raise InputError(
                f"{sidecar} gives no Mask for {name}. {_RESTORE}, or use --nuisance-regressors 36P."
            )
        by_mask.setdefault(str(entry["Mask"]), []).append(name)
    return by_mask


def _motion(columns: _Columns) -> FloatArray | None:
    """Return the six parameters, with the rotations in radians."""
    if len(found := _usable(columns, MOTION)) < len(MOTION):
        return None
    motion = np.column_stack(list(found.values()))
    steps = np.nan_to_num(np.abs(np.diff(motion, axis=0, prepend=motion[:1])))
    moved, turned = np.median(steps.reshape(-1, 2, 3).sum(axis=2), axis=0) * [1, HEAD_RADIUS_MM]
    if turned > max(10 * moved, 0.5) and 0 < moved < 1:  # A head turns about as far as it moves.
        warn(
            f"The rotations in {columns.path} look like degrees, where radians are expected, and "
            "are taken as degrees. If they are not, check the order of the six motion columns."
        )
        motion[:, 3:] = np.radians(motion[:, 3:])
    return motion


def _displacement(columns: _Columns, motion: FloatArray | None) -> FloatArray | None:
    values = columns.get("framewise_displacement")
    if motion is not None:
        computed = framewise_displacement(motion)
        values = computed if values is None else np.where(np.isnan(values), computed, values)
    if values is None:
        return None
    values[0] = 0.0
    if unknown := int(np.isnan(values).sum()):
        warn(f"{columns.path} gives no displacement for {unknown} frames; they count as motion.")
    return np.where(np.isnan(values), np.inf, values)


def _count_dummies(columns: _Columns) -> int:
    flagged = np.zeros(len(columns.table.rows), dtype=bool)
    for values in _usable(columns, columns.numbered("non_steady_state_outlier")).values():
        flagged |= values > 0
    return int(np.cumprod(flagged).sum())
