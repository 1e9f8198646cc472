"""A finished analysis on disk, and reading it safely while another run may replace it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import pandas as pd

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import InputError, explained
from lica_nipype.files import MAX_RECORD_BYTES, read_json
from lica_nipype.images.reading import ImageFile
from lica_nipype.labels import parse_entities
from lica_nipype.phrases import some
from lica_nipype.settings import Testing
from lica_nipype.stats.models.places import Places
from lica_nipype.store import upgrades
from lica_nipype.store.arrays import from_arrays, read_arrays
from lica_nipype.store.drafts import sole_use
from lica_nipype.store.fits import StoredFit
from lica_nipype.store.keys import fingerprint
from lica_nipype.store.names import group_files
from lica_nipype.store.replacing import journal_file
from lica_nipype.store.stored import Checksums, StoredResult
from lica_nipype.store.versions import check_version, from_camel_case


@dataclass(frozen=True)
class Description:
    """What is read again of the decomposition file. docs/formats.md lists its keys."""

    settings: dict[str, Any]
    testing: dict[str, Any]
    tables: dict[str, Any]
    sessions: list[str]
    session_order_source: str
    covariates: dict[str, list[Any]]
    variances: dict[str, Any]
    convergence: dict[str, Any]
    contrasts: list[dict[str, Any]]
    warnings: list[str]
    generated_by: list[dict[str, str]]
    lacks: list[str]
    """The group's tables that the release did not write."""
    atlas: str | None = None
    dropout: dict[str, Any] | None = None
    ledger: list[dict[str, Any]] = field(default_factory=list)
    joins: list[str] = field(default_factory=list)
    excluded_runs: list[dict[str, Any]] = field(default_factory=list)
    concerns: list[dict[str, Any]] = field(default_factory=list)
    checks: dict[str, list[str]] | None = None
    flow: list[str] = field(default_factory=list)
    imbalances: list[dict[str, Any]] = field(default_factory=list)
    input_pipelines: list[dict[str, str]] = field(default_factory=list)
    withheld: dict[str, int] = field(default_factory=dict)
    """In an export, the numbers of runs and people that it does not list."""
    files: Checksums = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class StoredAnalysis(StoredResult):
    """The files of one `--desc`. The fit is opened at once, so that no later run can change it.

    A run that replaces an analysis removes its decomposition file first and writes the new one
    last. So a file belongs to this analysis if the decomposition file is unchanged after reading.
    """

    stored: StoredFit
    description: Description
    content: dict[str, Any]
    """The decomposition file as it was written."""
    identity: str | None
    """Its fingerprint when the analysis was opened."""
    places: Places

    record = property(lambda self: self.description)

    @property
    def folder(self) -> Path:
        return self.stored.root

    @classmethod
    def open(cls, root: Path, desc: str) -> Self:
        """Open the finished analysis called `desc` in the output folder `root`."""
        path = _decomposition_file(root, desc)
        with _unchanged(path, identity := fingerprint(path)):
            check_version(content := read_json(path, MAX_RECORD_BYTES), path)
            stored = StoredFit.beside(path)
            _ = stored.record.visits and stored.fit, stored.mask
            description = from_camel_case(Description, upgrades.description(content))
            places = Places()
            if Testing.from_options(description.testing).stated:
                arrays = read_arrays(stored.names.group("places"))
                places = from_arrays(Places, arrays | {"labels": arrays["labels"].tolist()})
        return cls(stored, description, content, identity, places)

    @contextmanager
    def _reading(self, path: Path) -> Iterator[None]:
        with _unchanged(self.stored.names.group("decomposition"), self.identity):
            self.check(path)
            self.stored.check(path)
            yield

    def maps(self, path: Path) -> FloatArray:
        """Read an image as (maps, voxels of the mask)."""
        with self._reading(path):
            return ImageFile.open(path).read(self.stored.mask.inside)

    def table(self, path: Path, *text: str) -> pd.DataFrame:
        """Read a table. Only `n/a` is a missing value, and the `text` columns stay text."""
        with self._reading(path):
            types = dict.fromkeys(text, object)
            return pd.read_table(path, na_values=["n/a"], keep_default_na=False, dtype=types)


def _decomposition_file(root: Path, desc: str) -> Path:
    def finished() -> dict[str, Path]:
        paths = group_files(root, "tpl-*_desc-*_decomposition.json")
        return {parse_entities(path.name)["desc"]: path for path in paths}

    if desc not in finished() and journal_file(root, desc).exists():
        with explained(root), sole_use(root, desc):  # which waits for a replacement, or undoes it
            pass
    if desc not in (found := finished()):
        fix = f"Choose desc among {some(found)}" if found else "Run the group level to its end"
        fix = fix if root.is_dir() else "There is no such folder. If it moved, give its new path"
        raise InputError(f"{root} holds no finished analysis called {desc}. {fix}.")
    return found[desc]


@contextmanager
def _unchanged(decomposition: Path, identity: str | None) -> Iterator[None]:
    """Raise `InputError` after the block if the analysis was replaced, even if the block failed."""
    try:
        yield
    finally:
        if fingerprint(decomposition) != identity:
            raise InputError(
                f"The analysis of {decomposition} was replaced, moved or removed after it was "
                "opened. Call load_results again, with the folder's present path. To keep two "
                "analyses, give each a --desc."
            ) from None
