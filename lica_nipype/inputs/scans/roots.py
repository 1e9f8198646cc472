"""Where a study's fMRIPrep output and its tables lie."""

import re
from contextlib import suppress
from pathlib import Path

from lica_nipype.errors import InputError
from lica_nipype.files import list_folder
from lica_nipype.images.formats import why_unread
from lica_nipype.inputs.scans.layout import functional_files, holds_bold
from lica_nipype.labels import parse_entities
from lica_nipype.phrases import some
from lica_nipype.settings import Selection


class NoRunsError(InputError):
    """The data set holds no preprocessed BOLD at all."""


def absolute(path: Path) -> Path:
    """Make a path absolute. Links are resolved only if it holds `..`, which depends on them."""
    path = path.expanduser().absolute()
    return path.resolve() if ".." in path.parts else path


def _given(selection: Selection) -> list[Path]:
    """Return the folders of `-d [NAME=]PATH`, or only the one named fmriprep if there is one."""
    named: list[tuple[str, Path]] = []
    for value in selection.derivatives:
        match = re.fullmatch(r"([\w.-]+)=(.+)", value)
        name, path = match.groups() if match and not Path(value).exists() else ("", value)
        named.append((name.lower(), absolute(Path(path))))
    return [path for name, path in named if name == "fmriprep"] or [path for _, path in named]


def _nested(folder: Path) -> Path | None:
    """Before version 21, fMRIPrep wrote into a subfolder of the one it was given."""
    return next((path for path in (folder, folder / "fmriprep") if holds_bold(path)), None)


def _under(root: Path) -> list[Path]:
    if own := _nested(root):
        return [own]
    derivatives = root / "derivatives"
    names = sorted(n for n in list_folder(derivatives) if not n.startswith((".", "sub-")))
    likely = [derivatives / name for name in names if "prep" in name.lower()]
    others = [derivatives, *(derivatives / name for name in names)]
    return _outputs(likely) or _outputs(others)


def _outputs(folders: list[Path]) -> list[Path]:
    found: dict[Path, Path] = {}
    for folder in folders:
        if output := _nested(folder):
            found.setdefault(output.resolve(), output)
    return list(found.values())


def _check_folders(root: Path, given: list[Path]) -> None:
    named = ("BIDS_DIR", root), *(("--derivatives", path) for path in given)
    if absent := [f"{option} {folder}" for option, folder in named if not folder.is_dir()]:
        raise InputError(
            f"{some(absent)} is not a folder. Check the path, in case it moved. If every visit is "
            "already stored, `group` needs only a folder with participants.tsv, or an empty one."
        )


def no_runs(places: str, folders: list[Path]) -> NoRunsError:
    """Return the error that `folders` hold no usable BOLD, naming any other kind that they hold."""
    files = [path for folder in folders for path in functional_files(folder)]
    labels = (
        parse_entities(x.name).get("desc")
        for x in files
        if re.search(r"_bold(\.dtseries)?\.nii(\.gz)?$", x.name)
    )
    start = (
        f"There is no preprocessed BOLD (sub-*/[ses-*/]func/*_desc-preproc_bold.nii.gz) in {places}"
    )
    if others := sorted({f"desc-{label}" for label in labels if label} - {"desc-preproc"}):
        return NoRunsError(
            f"{start}, but there is BOLD with {some(others)}. To analyse those files, list them in "
            "a table and give it with --scans FILE."
        )
    if unread := why_unread(files):
        return NoRunsError(
            f"{start}. {unread} Images that are not named as fMRIPrep names them go in a table "
            "for --scans."
        )
    return NoRunsError(
        f"{start}. Give fMRIPrep's or XCP-D's output folder as BIDS_DIR or with -d, or list "
        "another pipeline's images with --scans. If fMRIPrep ran with --level minimal or "
        "--anat-only, run it again with --level full."
    )


def find_preprocessed(root: Path, selection: Selection) -> Path:
    """Return the one folder whose `sub-*` folders hold the preprocessed BOLD."""
    given = _given(selection)
    _check_folders(root, given)
    found = _outputs(given) if given else _under(root)
    if not found:
        nearby = [root / "derivatives" / name for name in list_folder(root / "derivatives")]
        folders = [x for folder in given or [root, *nearby] for x in (folder, folder / "fmriprep")]
        raise no_runs(some(given) if given else f"{root} or under its derivatives/", folders)
    if len(found) > 1:
        raise InputError(
            f"Several folders hold preprocessed BOLD: {some(found)}. Choose one with -d PATH."
        )
    return found[0]


def _raw_roots(folder: Path) -> list[Path]:
    """Return the places where BIDS and DataLad keep the raw data that `folder` was made from."""
    above = [parent.parent for parent in (folder, *folder.parents[:2]) if _is_derivatives(parent)]
    inner = ("rawdata", "sourcedata/raw")
    return [*above[:1], *(base / name for base in (*above[:1], folder) for name in inner)]


def _is_derivatives(folder: Path) -> bool:
    return folder.name == "derivatives"


def roots_around(root: Path, outputs: list[Path]) -> tuple[Path, ...]:
    folders = [root, *outputs]
    folders += [raw for folder in folders for raw in _raw_roots(folder)]
    return tuple(folder for folder in dict.fromkeys(folders) if folder.is_dir())


def table_roots(bids_dir: Path, selection: Selection) -> tuple[Path, ...]:
    """Return the folders in which the study's tables are looked for, best first."""
    root = absolute(bids_dir)
    outputs = _given(selection) or [root / "fmriprep", root / "derivatives" / "fmriprep"]
    with suppress(InputError):
        outputs = [find_preprocessed(root, selection)]
    return roots_around(root, outputs)
