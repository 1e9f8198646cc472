"""Writing one analysis alone to a new folder, with or without its people."""

import re
import shutil
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from lica_nipype.analysis.opened import Analysis
from lica_nipype.analysis.redaction import Redaction
from lica_nipype.errors import InputError
from lica_nipype.files import MAX_RECORD_BYTES, read_json
from lica_nipype.inputs.ledger.accounts import ROW
from lica_nipype.phrases import count, some
from lica_nipype.stats.design.matrix import SUBJECT
from lica_nipype.store.dataset import describe
from lica_nipype.store.keys import key_of
from lica_nipype.store.names import (
    ABOUT_PEOPLE,
    LOADED_BY_PYBIDS,
    PYBIDS_CONFIG,
    analysis_files,
    log_file,
    sidecar,
)
from lica_nipype.store.stored import checksums
from lica_nipype.store.versions import FORMAT_VERSION
from lica_nipype.store.writing import atomic, write_json, write_text

_WITHHELD = "withheld from this export"
_WRITTEN_ID = re.compile(r", line \d+ \(([^\s)]+)")

Content = dict[str, Any]


class Export:
    """An analysis without the people whom it left out or, without `people`, without anybody."""

    def __init__(self, analysis: Analysis, people: bool) -> None:
        self._analysis, self._names, self._people = analysis, analysis.stored.names, people
        self._kept = {visit["subject"] for visit in analysis.stored.record.visits if people}

    def _is_kept(self, participant: str) -> bool:
        return participant.removeprefix("sub-") in self._kept

    @cached_property
    def _others(self) -> set[str]:
        """The IDs of everybody who is not kept, as folders and tables spell them."""
        own, record = self._analysis.description, self._analysis.stored.record
        ids = {*own.tables.get("People", ()), *(x[SUBJECT] for x in record.runs)}
        for row in self._ledger:
            if not self._is_kept(person := row[SUBJECT] if pd.notna(row[SUBJECT]) else ""):
                ids |= {person, *_WRITTEN_ID.findall(row["item"])}
        return {x.removeprefix("sub-") for x in ids if x} - self._kept

    @cached_property
    def _ledger(self) -> list[Content]:
        has_people = self._analysis.stored.record.visits
        return self._analysis.ledger.to_dict("records") if has_people else []

    @cached_property
    def _redact(self) -> Redaction:
        own, record = self._analysis.description, self._analysis.stored.record
        given = [*own.settings.values(), *record.networks.values()]
        given += [*(x["source"] for x in record.runs), *(x["item"] for x in self._ledger)]
        texts = (x for each in given for x in (each if isinstance(each, list) else [each]))
        paths = (re.sub(r"^[\w-]+=", "", x) for x in texts if isinstance(x, str))
        return Redaction(self._others, paths, [*own.tables["Roots"], str(self._names.root)])

    def _said(self, sentences: list[str]) -> list[str]:
        return [x for x in sentences if not self._redact.names_others(x)]

    def _check_covariates(self) -> None:
        """Refuse a family, say, that is called after somebody who is left out."""
        names = {f"sub-{x}" for x in self._others} if self._people else set()
        for column, values in self._analysis.description.covariates.items():
            if found := names.intersection(values):
                raise InputError(
                    f"The covariate {column} holds {some(found)}, whom the export must not name. "
                    "Give it other labels and run the analysis again, or give people=False."
                )

    def _warnings(self, content: Content) -> Content:
        """Return a record's warnings and concerns, without those that name somebody left out."""
        kept = self._said(content["Warnings"])
        if n_gone := len(content["Warnings"]) - len(kept):
            kept.append(f"This export withholds {count(n_gone, 'warning')} about single people.")
        concerns = [
            x
            for x in content.get("Concerns", [])
            if self._said([" ".join([x["warning"], *x["scans"]])])
        ]
        return {"Warnings": kept, "Concerns": concerns}

    def _options(self, options: Content) -> Content:
        labels = [x for x in options.get("participant_label", []) if self._is_kept(x)]
        return options | ({"participant_label": labels} if "participant_label" in options else {})

    def _counts(self, content: Content) -> Content:
        """Return the ledger's counts, with only the reasons that the kept people's rows give."""
        if "Ledger" not in content:
            return {}
        ledger = self._rows("ledger") if self._people else pd.DataFrame(columns=["kind", "reason"])
        counts = []
        for own in content["Ledger"]:
            reasons = Counter(
                ledger["reason"][ledger["kind"] == own["Kind"]].replace("n/a", None).dropna()
            )
            reasons[_WITHHELD] += own["Found"] - own["Used"] - reasons.total()
            counts.append(own | {"NotUsed": {self._redact(k): n for k, n in (+reasons).items()}})
        return {"Ledger": counts, "Joins": self._said(content["Joins"])}

    def _runs(self, runs: list[Content]) -> list[Content]:
        return [run for run in runs if self._is_kept(run[SUBJECT])]

    def _json(self, path: Path) -> Content:
        """Return a record or a sidecar as the export has it."""
        content = read_json(path, MAX_RECORD_BYTES)
        content.pop("Sources", None)  # The reductions are not exported.
        for own in (x for x in (content, content.get("Dropout")) if x and "LastSessions" in x):
            own["LastSessions"] = {k: x for k, x in own["LastSessions"].items() if self._is_kept(k)}
            own["Summary"] = self._said(own["Summary"])
        content |= self._counts(content)
        if path == sidecar(self._names.group("model")):
            content |= self._warnings(content) | {"Runs": self._runs(content["Runs"])}
            content["Visits"] *= self._people
        elif path == self._names.group("decomposition"):
            content |= self._warnings(content) | {"Settings": self._options(content["Settings"])}
            content["ExcludedRuns"] = self._runs(content.get("ExcludedRuns", []))
            content["Tables"] |= {"Roots": [], "People": sorted(self._kept)}
            content["Covariates"] = content["Covariates"] if self._people else {}
            content["Withheld"] = self._withheld
        return self._redact(content)

    @property
    def _withheld(self) -> dict[str, int]:
        """The numbers of runs and people that the methods text counts, and the export omits."""
        own, runs = self._analysis.description, self._analysis.stored.record.runs
        asked = [run[SUBJECT] for run in own.excluded_runs if not self._is_kept(run[SUBJECT])]
        lost = sum(not (run["included"] or self._is_kept(run[SUBJECT])) for run in runs)
        counts = {"ExcludedRuns": len(asked), "ExcludedPeople": len({*asked}), "UnusableRuns": lost}
        return {name: number + own.withheld.get(name, 0) for name, number in counts.items()}

    def _rows(self, kind: str) -> pd.DataFrame:
        """Return the rows of the QC table or the ledger that are about nobody who is left out."""
        table = pd.read_table(self._names.group(kind), dtype=str, keep_default_na=False)
        is_kept = table[SUBJECT].map(self._is_kept)
        if kind == "ledger":
            is_other = table.agg(" ".join, axis=1).map(self._redact.names_others)
            is_kept |= (table[SUBJECT] == "n/a") & (table["kind"] != ROW) & ~is_other
        return table[is_kept]

    def _table(self, path: Path) -> pd.DataFrame | None:
        """Return a table that has to be rewritten, or None for one that can be copied."""
        if kind := next((x for x in ("qc", "ledger") if path == self._names.group(x)), None):
            table = self._rows(kind)
        elif path in map(self._names.group, ("findings", "sensitivity")):
            table = pd.read_table(path, dtype=str, keep_default_na=False)
        else:
            return None
        return pd.DataFrame(self._redact(table.to_dict("list")))

    def _files(self) -> Iterator[Path]:
        private = {self._names.group(kind) for kind in ABOUT_PEOPLE}
        private |= {sidecar(x) for x in private} - {sidecar(self._names.group("model"))}
        listed = {self._names.root / name for name in self._analysis.stored.record.files}
        for path in sorted({*listed, *analysis_files(self._names.root, self._names.desc)}):
            if not path.name.startswith("sub-"):
                yield from [path] * (self._people or path not in private)
            elif self._is_kept(path.name.partition("_")[0]):
                yield path

    def _copy(self, path: Path, target: Path) -> None:
        if path.suffix == ".json":
            write_json(target, self._json(path))
        elif (table := self._table(path)) is not None:
            write_text(target, table.to_csv(sep="\t", index=False, lineterminator="\n"))
        else:
            with atomic(target) as temporary:
                shutil.copyfile(path, temporary)

    def _seal(self, folder: Path) -> None:
        """Give the two records the checksums of the files as they are in the export."""
        for kind in ("model", "decomposition"):
            path = folder / sidecar(self._names.group(kind)).relative_to(self._names.root)
            content = read_json(path, MAX_RECORD_BYTES)
            paths = (folder / name for name in content.get("Files", ()))
            content["Files"] = checksums(folder, (x for x in paths if x.exists()))
            if "Key" in content:  # The first was a hash of everybody's scans.
                content["Key"] = key_of(content["Files"])
            write_json(path, content)

    def write(self, folder: Path) -> None:
        """Write all but the report in an empty folder."""
        root, desc = self._names.root, self._names.desc
        self._check_covariates()
        for path in self._files():
            with self._analysis._reading(path):
                self._copy(path, folder / path.relative_to(root))
        self._seal(folder)
        options = {"FormatVersion": FORMAT_VERSION} | self._analysis.description.settings
        write_json(log_file(folder, desc, "settings.json"), self._redact(self._options(options)))
        own = read_json(path) if (path := root / "dataset_description.json").exists() else {}
        own.pop("DatasetLinks", None)
        write_json(folder / path.name, self._redact(own))
        describe(folder, None)
        shutil.copyfile(folder / PYBIDS_CONFIG, folder / LOADED_BY_PYBIDS)
