"""The pybids index of an fMRIPrep folder, and the queries that find each kind of file in it."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from bids.config import get_option
from bids.layout import BIDSLayout, BIDSLayoutIndexer

from lica_nipype.errors import InputError
from lica_nipype.files import list_folder, read_json
from lica_nipype.labels import KEY, LABEL, natural_key, parse_entities, plain_label

_NIFTI, _CIFTI = [".nii", ".nii.gz"], [".dtseries.nii", ".dtseries.nii.gz"]
# The last of several queries finds the names that fMRIPrep used up to version 1.1. XCP-D writes
# the kinds denoised, motion and outliers.
QUERIES: dict[str, list[dict[str, Any]]] = {
    "bold": [
        {"suffix": "bold", "desc": "preproc", "extension": _NIFTI},
        {"suffix": ["bold", "preproc"], "desc": [None, "preproc"], "extension": _CIFTI},
        {"suffix": "preproc", "variant": None, "extension": _NIFTI},
    ],
    "denoised": [{"suffix": "bold", "desc": "denoised", "extension": _NIFTI + _CIFTI}],
    "motion": [{"suffix": "motion"}],
    "outliers": [{"suffix": "outliers"}],
    "mask": [{"suffix": "mask", "desc": "brain"}, {"suffix": "brainmask"}],
    "confounds": [
        {"suffix": ["timeseries", "regressors"], "desc": "confounds"},
        {"suffix": "confounds"},
    ],
    "sidecar": [{"suffix": ["bold", "preproc"], "extension": ".json"}],
}
# Indexing is slow, so only the files that one of the queries could find are indexed.
_WORTH_INDEXING = re.compile(
    rf"(?:{KEY}-{LABEL}_|bold_)*(?:(?:bold|preproc)(?:\.json|(?:\.dtseries)?\.nii(?:\.gz)?)"
    r"|(?:brain)?mask\.nii(?:\.gz)?|(?:timeseries|regressors|confounds|motion|outliers)\.tsv)"
)
_PREPROCESSED = re.compile(
    r"sub-(.*(preproc(_bold)?|denoised_bold)(\.dtseries)?|((?!_desc-).)*\.dtseries)\.nii(\.gz)?"
)
_CONFIG_NAME = "lica-nipype"
INDEX_FILE = "layout_index.sqlite"


@dataclass(frozen=True)
class IndexedFile:
    """A file, with the entities of its name under their short keys, such as `sub`."""

    path: Path

    @cached_property
    def entities(self) -> dict[str, str]:
        """All but `desc`, and also those that pybids does not know."""
        return {key: x for key, x in parse_entities(self.path.name).items() if key != "desc"}

    @property
    def file_format(self) -> str:
        return "cifti" if ".dtseries." in self.path.name else "nifti"

    @property
    def visit(self) -> tuple[str, str | None]:
        return self.entities["sub"], self.entities.get("ses")

    def label(self, key: str) -> str | None:
        """Return an entity's label, without leading zeros if it is an index."""
        return plain_label(key, self.entities[key]) if key in self.entities else None


@cache
def entity_keys() -> dict[str, str]:
    """Map pybids' names of entities, such as `acquisition`, to their keys, such as `acq`."""
    keys = {"cohort": "cohort", "variant": "variant"}
    for config in ("bids", "derivatives"):
        for entity in read_json(Path(get_option("config_paths")[config]))["entities"]:
            if match := re.search(r"([a-z]+)-\(", entity["pattern"]):
                keys[entity["name"]] = match[1]
    return keys


def _config() -> dict[str, Any]:
    """Return pybids' entities, to be read from file names alone.

    Its own patterns also match the names of parent folders, and cut `run-1a` to 1.
    """
    patterns = {name: rf"[/_]{key}-({LABEL})[^/]*$" for name, key in entity_keys().items()}
    patterns |= {"suffix": r"[/_]([a-z]+)\.[^/]+$", "extension": r"/[^./]+(\.[^/]+)$"}
    entities = [{"name": name, "pattern": pattern} for name, pattern in patterns.items()]
    return {"name": _CONFIG_NAME, "entities": entities}


def _labels(folder: Path, key: str) -> list[str]:
    names = list_folder(folder)
    return sorted((n[4:] for n in names if re.fullmatch(f"{key}-{LABEL}", n)), key=natural_key)


def list_subjects(root: Path) -> list[str]:
    """Return the labels of the `sub-` folders."""
    return _labels(root, "sub")


def files_in(folder: Path) -> list[Path]:
    """Return the files of one folder that are worth indexing."""
    names = (name for name in list_folder(folder) if "_seg-" not in name)  # XCP-D's parcel series
    return [folder / name for name in names if _WORTH_INDEXING.fullmatch(name)]


def list_files(root: Path, subject: str) -> Iterator[Path]:
    """Yield one person's functional files, and the sidecars in the folders above them."""
    person = root / f"sub-{subject}"
    for folder in (person, *(person / f"ses-{label}" for label in _labels(person, "ses"))):
        yield from (path for path in files_in(folder) if path.suffix == ".json")
        yield from files_in(folder / "func")


def functional_files(root: Path) -> Iterator[Path]:
    """Yield the first few people's functional files of any name, to say why none is of use."""
    for person in (root / f"sub-{subject}" for subject in list_subjects(root)[:5]):
        for visit in (person, *(person / f"ses-{label}" for label in _labels(person, "ses"))):
            for folder in (visit / "func", visit):
                yield from (folder / name for name in list_folder(folder) if name[0] != ".")


def is_preprocessed(path: Path) -> bool:
    """Return whether a name that `list_files` gave looks like preprocessed BOLD."""
    return bool(_PREPROCESSED.fullmatch(path.name))


def holds_bold(root: Path) -> bool:
    """Return whether `root` is an fMRIPrep output. The first person who has BOLD decides."""
    for subject in list_subjects(root):
        try:
            files = list(list_files(root, subject))
        except InputError:
            continue
        if any(map(is_preprocessed, files)):
            return True
        if any("_bold.nii" in path.name and "_desc-" not in path.name for path in files):
            return False
    return False


class _Indexer(BIDSLayoutIndexer):
    """Indexes a list of files, without their metadata.

    pybids' own walk silently skips folders that it cannot read, enters copies such as `backup/`,
    and takes most of its time over files that it then ignores.
    """

    def __init__(self, files: Sequence[Path]) -> None:
        super().__init__(index_metadata=False)
        self._files = sorted(files, key=lambda path: path.suffix)  # SQLAlchemy batches by kind.

    def _index_dir(self, path: Any, config: Any, force: Any = None) -> tuple[Any, Any]:
        marks = {name: f"{key}-" for name, key in entity_keys().items()}
        entities = [(marks.get(name, ""), name, own) for name, own in config[0].entities.items()]
        indexed = [
            self._index_file(file, {name: own for mark, name, own in entities if mark in file.name})
            for file in self._files
        ]
        return [file for file, _ in indexed], [tag for _, tags in indexed for tag in tags]


def make_layout(root: Path, files: Sequence[Path]) -> BIDSLayout:
    """Index `files`, which lie under `root`."""
    try:
        return BIDSLayout(root, validate=False, config=[_config()], indexer=_Indexer(files))
    except (OSError, TypeError, AttributeError) as error:
        raise InputError(
            f"pybids cannot read {root / 'dataset_description.json'} ({error}). Restore it."
        ) from None


def is_own(layout: BIDSLayout) -> bool:
    """Return whether `make_layout` made this layout."""
    return _CONFIG_NAME in layout.config


def load_layout(database_dir: Path) -> BIDSLayout | None:
    """Open the index that is saved in a folder, if there is one."""
    if not (database_dir / INDEX_FILE).is_file():
        return None
    try:
        return BIDSLayout(database_path=database_dir, validate=False)
    except Exception as error:  # It may come from SQLite, SQLAlchemy or pybids.
        raise InputError(
            f"pybids cannot open the index in {database_dir} ({str(error).splitlines()[0]}). Give "
            "--bids-database-dir an empty folder, and a new index is saved there."
        ) from None


def save_layout(layout: BIDSLayout, database_dir: Path) -> None:
    """Save an index in one move, so that the tasks of a job array never open half of it."""
    try:
        database_dir.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=database_dir) as folder:
            layout.save(folder, replace_connection=False)
            Path(folder, INDEX_FILE).replace(database_dir / INDEX_FILE)
    except Exception as error:
        raise InputError(
            f"The index cannot be saved in {database_dir} ({error}). Give --bids-database-dir "
            "another folder, or leave it out."
        ) from None


def find_files(layout: BIDSLayout) -> dict[str, list[IndexedFile]]:
    """Return the files of each kind in `QUERIES`."""
    return {
        kind: [
            IndexedFile(Path(path))
            for query in queries
            for path in sorted(layout.get(return_type="file", **query))
        ]
        for kind, queries in QUERIES.items()
    }
