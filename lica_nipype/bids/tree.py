"""Walking an fMRIPrep folder: the preprocessed BOLD files and what lies beside each."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from lica_nipype.bids.entities import LABEL, natural_key, parse_entities, plain_label, some
from lica_nipype.errors import InputError, warn

_PAIRS = rf"(?:_[a-z]+-{LABEL})*"
_SOURCE = rf"sub-{LABEL}{_PAIRS}"
# In each pattern the alternative with `_bold` in the middle is the naming up to fMRIPrep 1.1.
_BOLD = re.compile(
    rf"{_SOURCE}(?:_desc-preproc_bold|_bold(?:_space-{LABEL})?_preproc)\.nii(?:\.gz)?"
    rf"|{_SOURCE}(?:_bold|_bold{_PAIRS}_preproc)\.dtseries\.nii"
)
_MASK = re.compile(rf"{_SOURCE}(?:_desc-brain_mask|_bold{_PAIRS}_brainmask)\.nii(?:\.gz)?")
_CONFOUNDS = re.compile(
    rf"{_SOURCE}(?:_desc-confounds_(?:timeseries|regressors)|_bold_confounds)\.tsv"
)
GRID_KEYS = ("space", "cohort", "res", "den", "variant")


@dataclass(frozen=True)
class Bold:
    """A preprocessed BOLD file, known by its name alone."""

    folder: Path
    name: str
    entities: dict[str, str]
    neighbours: tuple[str, ...]

    @property
    def path(self) -> Path:
        return self.folder / self.name

    @property
    def file_format(self) -> str:
        return "cifti" if self.name.endswith(".dtseries.nii") else "nifti"

    @property
    def visit(self) -> tuple[str, str | None]:
        return self.entities["sub"], self.entities.get("ses")

    def label(self, key: str) -> str | None:
        """An entity's label, with indices in one spelling."""
        return plain_label(key, self.entities[key]) if key in self.entities else None

    @property
    def misplaced(self) -> bool:
        """Whether its folders name another person or session than the file does."""
        subject, session = self.visit
        parents = self.folder.parts[-3:-1]
        return parents[-1] != f"sub-{subject}" and parents != (f"sub-{subject}", f"ses-{session}")


def list_folder(folder: Path) -> list[str]:
    """The names in a folder, or none if it is not one."""
    try:
        return os.listdir(folder)  # noqa: PTH208 - a Path for every name is several times slower
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise InputError(
            f"{folder} cannot be listed: {error.strerror}. Check its permissions."
        ) from None


def _labels(names: list[str], key: str) -> list[str]:
    return sorted((n[4:] for n in names if re.fullmatch(f"{key}-{LABEL}", n)), key=natural_key)


def list_subjects(root: Path) -> list[str]:
    return _labels(list_folder(root), "sub")


def _func_folders(root: Path, subject: str) -> Iterator[Path]:
    folder = root / f"sub-{subject}"
    names = list_folder(folder)
    if "func" in names:
        yield folder / "func"
    for session in _labels(names, "ses"):
        yield folder / f"ses-{session}" / "func"


def _bolds_among(folder: Path, names: tuple[str, ...]) -> Iterator[Bold]:
    for name in names:
        if name.endswith((".nii", ".gz")) and _BOLD.fullmatch(name):
            entities = parse_entities(name)
            if entities.pop("desc", "preproc") == "preproc" and "task" in entities:
                yield Bold(folder, name, entities, names)


def list_bolds(root: Path, subject: str) -> Iterator[Bold]:
    for folder in _func_folders(root, subject):
        yield from _bolds_among(folder, tuple(sorted(list_folder(folder))))


def list_confounds(root: Path, subject: str) -> Iterator[Bold]:
    """Every run that fMRIPrep began, as its confounds file shows, whether or not it has BOLD."""
    for folder in _func_folders(root, subject):
        for name in sorted(list_folder(folder)):
            if name.endswith(".tsv") and _CONFOUNDS.fullmatch(name):
                yield Bold(folder, name, parse_entities(name), ())


def holds_bold(root: Path) -> bool:
    """Whether `root` is an fMRIPrep output. Stops at the first BOLD, raw or preprocessed."""
    for subject in list_subjects(root):
        try:
            listings = {path: tuple(list_folder(path)) for path in _func_folders(root, subject)}
        except InputError:
            continue
        if any(any(_bolds_among(folder, names)) for folder, names in listings.items()):
            return True
        names = (name for names in listings.values() for name in names)
        if any(
            re.fullmatch(rf"{_SOURCE}_bold\.nii(\.gz)?", n) and "_desc-" not in n for n in names
        ):
            return False
    return False


def _identity(entities: dict[str, str], without: tuple[str, ...]) -> dict[str, str]:
    return {key: label for key, label in entities.items() if key not in without and key != "desc"}


def _plain(entities: dict[str, str]) -> dict[str, str]:
    return {key: plain_label(key, label) for key, label in entities.items()}


def _companion(bold: Bold, pattern: re.Pattern[str], without: tuple[str, ...]) -> Path | None:
    """The file with the BOLD's own entities. A subset of them could be another run's."""
    found = {
        name: _identity(parse_entities(name), ())
        for name in bold.neighbours
        if pattern.fullmatch(name)
    }
    # Echoes and parts of one acquisition share its mask and confounds.
    for dropped in ((), ("echo",), ("part",), ("echo", "part")):
        wanted = _identity(bold.entities, without + dropped)
        names = [name for name, own in found.items() if own == wanted] or [
            name for name, own in found.items() if _plain(own) == _plain(wanted)
        ]
        if names:
            return bold.folder / _preferred(names, bold)
    return None


def _preferred(names: list[str], bold: Bold) -> str:
    """The file from the BOLD's own generation of names, then the later one, compressed."""
    old = "_bold_" in bold.name
    best = max(names, key=lambda name: (("_bold_" in name) == old, name))
    if len(names) > 1:
        warn(
            f"{bold.folder} holds {some(names)} for one run. {best} is used; remove it if it is "
            "the stale one."
        )
    return best


def find_mask(bold: Bold) -> Path | None:
    return None if bold.file_format == "cifti" else _companion(bold, _MASK, ())


def find_confounds(bold: Bold) -> Path | None:
    return _companion(bold, _CONFOUNDS, GRID_KEYS)


def find_sidecar(bold: Bold) -> Path | None:
    stem = bold.name.partition(".")[0]
    names = (f"{stem}.json", f"{stem}.dtseries.json")
    return next((bold.folder / name for name in names if name in bold.neighbours), None)
