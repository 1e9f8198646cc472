"""The mask, confounds and sidecar that belong to a BOLD file.

pybids' nearest match accepts a file whose entities are a subset of the run's, which can be another
run's file. So masks and confounds must have the run's own BIDS entities. They may lack one that
BIDS does not know, such as `reg`, which the versions of a run do not share.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path

from lica_nipype.errors import warn
from lica_nipype.files import read_json
from lica_nipype.inputs.scans.layout import IndexedFile, entity_keys, files_in
from lica_nipype.labels import parse_entities, plain_label
from lica_nipype.phrases import some

_GRID_KEYS = ("space", "cohort", "res", "den", "variant")


def _plain(entities: Mapping[str, str]) -> dict[str, str]:
    return {key: plain_label(key, label) for key, label in entities.items()}


def _unknown(file: IndexedFile) -> set[tuple[str, str]]:
    return {pair for pair in file.entities.items() if pair[0] not in entity_keys().values()}


def _is_plainer(other: IndexedFile, bold: IndexedFile) -> bool:
    """Return whether two names differ only in that `other` lacks some unknown entities."""
    differing = other.entities.items() ^ bold.entities.items()
    return bool(differing) and differing <= _unknown(bold)


def _companion(
    bold: IndexedFile, candidates: Sequence[IndexedFile], ignored: tuple[str, ...]
) -> Path | None:
    extra = _unknown(bold)
    shared = {frozenset(own) for own in map(_unknown, candidates) if own <= extra}
    for own in sorted(shared, key=lambda own: (-len(own), sorted(own))):
        if found := _matching(bold, candidates, (*ignored, *dict(extra - own))):
            return found
    return None


def _matching(
    bold: IndexedFile, candidates: Sequence[IndexedFile], ignored: tuple[str, ...]
) -> Path | None:
    own = {key: label for key, label in bold.entities.items() if key not in ignored}
    # Echoes and parts of one acquisition share its mask and confounds. A name without a part is
    # the magnitude: some versions of fMRIPrep leave part-mag out of the CIFTI file's name alone.
    drops = (), ("echo",), ("part",), ("echo", "part")
    forms = [{key: own[key] for key in own if key not in dropped} for dropped in drops]
    for wanted in (*forms, *({"part": "mag"} | form for form in forms[:2])):
        paths = [each.path for each in candidates if each.entities == wanted] or [
            each.path for each in candidates if _plain(each.entities) == _plain(wanted)
        ]
        if paths:
            return _preferred(paths, bold.path)
    return None


def _preferred(paths: list[Path], bold: Path) -> Path:
    """Choose the file that is named in the BOLD's style, then the newer name, then the .gz."""
    is_old = "_bold_" in bold.name
    best = max(paths, key=lambda path: (("_bold_" in path.name) == is_old, path.name))
    if len(paths) > 1 and not best.name.endswith(("_motion.tsv", "_outliers.tsv")):
        warn(
            f"{bold.parent} holds {some(path.name for path in paths)} for one run. {best.name} is "
            "used; remove it if it is the stale one."
        )
    return best


def find_mask(bold: IndexedFile, masks: Sequence[IndexedFile]) -> Path | None:
    """Return a run's brain mask, among the `masks` of its folder."""
    return None if bold.file_format == "cifti" else _companion(bold, masks, ())


def find_confounds(
    bold: IndexedFile, tables: Sequence[IndexedFile], bolds: Sequence[IndexedFile]
) -> Path | None:
    """Return a run's table among the `tables` of its folder, but never another version's own."""
    others = [_unknown(x) for x in bolds if _is_plainer(x, bold)]
    return _companion(bold, [x for x in tables if _unknown(x) not in others], _GRID_KEYS)


def _stem(path: Path) -> str:
    return path.name.partition(".")[0]


def find_sidecar(bold: Path, files: Iterable[Path] | None = None) -> Path | None:
    """Return the sidecar that gives a run's RepetitionTime, by BIDS' principle of inheritance.

    `files` are the sidecars and images of the run's folder and of those above it, nearest first.
    By default they are looked for on disk. pybids resolves metadata only for a whole index at
    once, which is slow, and fails at any damaged JSON file.
    """
    entities = _plain(parse_entities(bold.name))
    files = list(_files_above(bold) if files is None else files)
    of_others = {_stem(path) for path in files if path.suffix != ".json"} - {_stem(bold)}
    found = [
        path
        for path in files
        if path.suffix == ".json"
        and _stem(path) not in of_others
        and (_stem(path) == _stem(bold) or _is_inherited(path, entities))
    ]
    found.sort(key=lambda path: (-len(path.parts), _stem(path) != _stem(bold), -len(path.name)))
    if len(found) > 1:
        return next((path for path in found if "RepetitionTime" in read_json(path)), found[0])
    return found[0] if found else None


@lru_cache(maxsize=8)
def _files_at_top(root: Path, _changed: int) -> list[Path]:
    """List a data set's top folder once, and not for each run: it has an entry for each person."""
    return files_in(root)


def inherited_sidecars(root: Path, inner: Path) -> list[Path]:
    """Return every sidecar that the run `inner` of a data set would inherit, the nearest first."""
    files = [path for folder in inner.parents[:-1] for path in files_in(root / folder)]
    files += _files_at_top(root, root.stat().st_mtime_ns)
    entities = _plain(parse_entities(inner.name))
    found = [path for path in files if path.suffix == ".json" and _is_inherited(path, entities)]
    return sorted(found, key=lambda path: (-len(path.parts), -len(path.name)))


def _is_inherited(sidecar: Path, entities: Mapping[str, str]) -> bool:
    own = _plain(parse_entities(sidecar.name))
    return _stem(sidecar).endswith("bold") and own.items() <= entities.items()


def _files_above(bold: Path) -> list[Path]:
    """List the folders from the run's own up to its data set's, if it lies in one."""
    beside = [bold.with_name(bold.name.partition(".nii")[0].removesuffix(".dtseries") + ".json")]
    depth = next((n for n, f in enumerate(bold.parents[:3]) if f.name.startswith("sub-")), -1)
    above = [path for folder in bold.parents[: depth + 2] for path in files_in(folder)]
    return list(dict.fromkeys([*filter(Path.is_file, beside), *above]))
