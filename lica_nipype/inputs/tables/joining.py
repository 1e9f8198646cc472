"""A study's tables, joined to give each visit its value of a covariate."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.files import list_folder
from lica_nipype.inputs.tables.key_columns import Visit
from lica_nipype.inputs.tables.matching import Matcher, sounds_like_baseline
from lica_nipype.inputs.tables.reading import (
    SESSION_HEADERS,
    SUBJECT_HEADERS,
    Table,
    cell,
    fold,
    header_key,
    read_table,
)
from lica_nipype.inputs.tables.sources import Cell, Placed, Source, Study, comparable, is_blank
from lica_nipype.labels import visit_name
from lica_nipype.phrases import some

MAX_TABLES = 2000
"""The most files that --covariates, or one phenotype/ folder, may hold."""

Values = dict[Visit, Cell | None]


@dataclass(frozen=True)
class TableSources:
    """Where covariates and the order of visits come from."""

    roots: Sequence[str] = ()
    file: str | Sequence[str] | None = None
    """The files of --covariates, which replace the tables under `roots`."""
    session_label: Sequence[str] = ()
    id_column: str | None = None
    session_column: str | None = None
    people: Sequence[str] = ()
    sessions: Sequence[str] = ()
    """With `people`, the labels of all folders. Rows may match those that are not analysed."""

    @property
    def files(self) -> list[Path]:
        names = [self.file] if isinstance(self.file, str | Path) else self.file or []
        return [Path(name).expanduser() for name in names]


@dataclass(frozen=True)
class Unusable:
    """A table that could not be read or joined. That stops only an analysis that needs it."""

    path: Path
    table: Table | None
    problems: Sequence[str]
    owner: str | None = None
    """The person whose own sessions table it is."""


class StudyTables:
    """The files of --covariates or else the participants, sessions and phenotype tables."""

    def __init__(
        self, visits: Sequence[Visit], where: TableSources, covariates: Collection[str] = ()
    ) -> None:
        self.visits, self.where = [(subject, session) for subject, session in visits], where
        people = Matcher("sub", [*where.people, *(subject for subject, _ in visits)])
        sessions = Matcher("ses", [*where.sessions, *(x for _, x in visits if x)])
        self._visits_of: dict[str, list[Visit]] = {}
        for visit in dict.fromkeys(self.visits):
            self._visits_of.setdefault(visit[0], []).append(visit)
        columns = where.id_column, where.session_column
        self._study = Study(people, sessions, self._visits_of, *columns, covariates)
        self.sources: list[Source] = []
        self.unusable: list[Unusable] = []
        self.used: dict[Path, Source] = {}
        """The tables from which a value was taken."""
        self.notes: list[str] = []
        """How columns were read, where that is not obvious."""
        self.unread = [] if where.files else self._phenotypes()
        """Tables in phenotype/ that are not needed, or not yet."""
        if len(where.files) > MAX_TABLES or len(self.unread) > MAX_TABLES:
            raise InputError(
                f"There are over {MAX_TABLES} tables. Give --covariates those you need."
            )
        for path, owner in [(path, None) for path in where.files] or self._standard_tables():
            if table := self._read(path, owner):
                self._join(table, owner)

    def _standard_tables(self) -> Iterator[tuple[Path, str | None]]:
        for root in map(Path, self.where.roots):
            own = ((root / f"sub-{x}/sub-{x}_sessions.tsv", x) for x in self._study.people.labels)
            for path, owner in (
                (root / "participants.tsv", None),
                *own,
                (root / "sessions.tsv", None),
            ):
                if path.exists() or path.is_symlink():
                    yield path, owner

    def _phenotypes(self) -> list[Path]:
        folders = (Path(root, "phenotype") for root in self.where.roots)
        found = (folder / name for folder in folders for name in list_folder(folder))
        return [x for x in found if x.suffix in (".tsv", ".csv", ".xlsx") and x.name[0] not in ".~"]

    def _read(self, path: Path, owner: str | None = None) -> Table | None:
        given = map(header_key, filter(None, [self.where.id_column, self.where.session_column]))
        try:
            return read_table(path, (*SUBJECT_HEADERS, *SESSION_HEADERS, *given))
        except InputError as error:
            self.unusable.append(Unusable(path, None, error.problems, owner))
            return None

    def _join(self, table: Table, owner: str | None = None) -> None:
        try:
            self.sources.append(Source.join(table, self._study, owner))
        except InputError as error:
            self.unusable.append(Unusable(table.path, table, error.problems))

    @cached_property
    def standard(self) -> "StudyTables":
        """The tables under the study's folders, even if --covariates replaces them."""
        return StudyTables(self.visits, replace(self.where, file=None)) if self.where.file else self

    def check_key_options(self) -> None:
        """Refuse an --id-column or --session-column that no table has."""
        tables = [x.table for x in (*self.sources, *self.unusable) if x.table]  # type: ignore[attr-defined]
        for option, name in (("id", self.where.id_column), ("session", self.where.session_column)):
            if name and tables and all(table.find(name) is None for table in tables):
                raise InputError(
                    f"--{option}-column {name} is not in {some((x.path for x in tables), 2)}. "
                    f"Choose among {some((x for table in tables for x in table.header), 20)}."
                )

    def names(self) -> list[str]:
        """Return the names of all columns but those that identify rows."""
        names: dict[str, str] = {}
        for source in self.sources:
            for index, name in enumerate(source.table.header):
                if name and index not in source.keys:
                    names.setdefault(fold(name), name)
        return list(names.values())

    def look_in_phenotypes(self, names: Collection[str]) -> None:
        """Join the tables in phenotype/ that have a column which the other tables lack."""
        lacking = [x for x in names if all(own.table.find(x) is None for own in self.sources)]
        for path in list(self.unread) if lacking else []:
            table = self._read(path)
            is_needed = table and any(fold(x) in fold(" ".join(table.header)) for x in lacking)
            if table and is_needed:
                self._join(table)
            if is_needed or not table:
                self.unread.remove(path)

    def column(
        self, name: str, order: Sequence[str] = (), *, quietly: bool = False
    ) -> list[Cell | None] | None:
        """Return each visit's cell, or None where it has no value. None if no table has `name`.

        Given the `order` of the sessions, a column that is filled in only at baseline describes
        the person at every visit.
        """
        broken = [x for x in self.unusable if x.table and x.table.find(name) is not None]
        if broken:
            raise InputError(*(problem for each in broken[:10] for problem in each.problems))
        having = [(x, index) for x in self.sources if (index := x.table.find(name)) is not None]
        by_visit = [(source, index) for source, index in having if source.per_visit]
        is_personal = len(order) > 1 and self._is_only_at_baseline(by_visit, order)
        of_visit: Values = {}
        of_person: Values = {}
        for source, index in having:
            per_visit = source.per_visit and not is_personal
            values = self._values(source, index, per_visit)
            self._merge(name, of_visit if per_visit else of_person, values, quietly)
            later = [] if quietly or source.per_visit else source.numbered_like(name)
            if 0 < len(order) - 1 <= len(later):
                warn(
                    f"{name} in {source.table.path} is used for all of a person's visits, though "
                    f"the table also has {some(later)}. For each visit's own value, give every "
                    f"such column its session's label, as in {name}_{order[0]}."
                )
        for source in [] if having or quietly else self.sources:
            if columns := source.wide_columns(name, self._study.sessions):
                self._merge(name, of_visit, self._values(source, columns, False), quietly)
                having.append((source, 0))
                pairs = (
                    f"{source.table.header[i]} for ses-{x}" for x, i in sorted(columns.items())
                )
                self.notes.append(f"{name} is read from {some(pairs)}")
        if not having:
            return None
        if not quietly:
            self.used |= {source.table.path: source for source, _ in having}
            if is_personal:
                self.notes.append(f"{name} is given only at baseline, so it describes the person")
            if rowless := [x for x in self.visits if x not in of_visit and x not in of_person]:
                self._refuse_unread({subject for subject, _ in rowless})
                warn(
                    f"No row gives {name} for {some(visit_name(*visit) for visit in rowless)}. It "
                    f"is read from {some((source.table.path for source, _ in having), limit=2)}."
                )
        pairs_of_cells = [(of_visit.get(visit), of_person.get(visit)) for visit in self.visits]
        return _prefer_visits(name, pairs_of_cells, quietly)

    def _refuse_unread(self, people: Collection[str]) -> None:
        """Stop if a table that cannot be read is likely to hold the rows that `people` lack."""
        unread = (x for x in self.unusable if not x.table)
        if faults := [x.problems[0] for x in unread if self.where.file or x.owner in people]:
            raise InputError(*faults[:10])

    def _values(self, source: Source, columns: int | dict[str, int], per_visit: bool) -> Values:
        """Read each visit that has rows, from one column or from its session's own."""
        problems, found = Problems(), Values()
        for subject, rows in source.by_person().items():
            for visit in self._visits_of.get(subject, []):
                index = columns if isinstance(columns, int) else columns.get(visit[1] or "")
                own = [x for x in rows if not per_visit or visit[1] in (None, x.session)]
                if index is None or not own:
                    continue
                if source.per_visit and not per_visit:  # Later rows may say n/a.
                    own = [x for x in own if not is_blank(cell(x.row, index))] or own[:1]
                whose = visit_name(subject, visit[1] if per_visit else None)
                with problems.gather():
                    found[visit] = source.value(own, index, whose)
        problems.raise_any()
        return found

    def _merge(self, name: str, found: Values, values: Values, quietly: bool) -> None:
        """Add one table's values to those of the tables before it. They must not disagree."""
        for visit, new in values.items():
            old = found.get(visit)
            if old and new and comparable(old.text) != comparable(new.text):
                clash = f"{name} is {old.text!r} in {old.place}, but {new.text!r} in {new.place}"
                if self.where.file or new.table.path.parent.name == "phenotype":
                    raise InputError(f"{clash}. Keep the column in one table, or rename the other.")
                if not quietly:
                    warn(f"{clash}. The first is used.")
                    quietly = True
            found[visit] = old or new

    def _is_only_at_baseline(self, having: list[tuple[Source, int]], order: Sequence[str]) -> bool:
        """Return whether a column has values, and nobody has one after their first visit."""
        places, is_filled = {label: place for place, label in enumerate(order)}, False

        def is_first(each: Placed, rows: list[Placed]) -> bool:
            analysed = [x for x in rows if x.session in places]
            if each.session in places:
                visits = self._visits_of.get(each.subject or "", [])
                sessions = [*(x.session for x in analysed), *(session for _, session in visits)]
                return places[each.session] == min(
                    places.get(x or "", len(order)) for x in sessions
                )
            if not each.written[1] or sounds_like_baseline(each.written[1]):
                return True
            return each.row.line < analysed[0].row.line if analysed else not each.subject

        for source, index in having:
            people = defaultdict(list)  # also those without scans, whose rows say as much
            for each in source.placed:
                people[each.subject or each.written[0]].append(each)
            for rows in people.values():
                filled = [x for x in rows if not is_blank(cell(x.row, index))]
                if filled and (
                    len({x.written[1] for x in filled}) > 1 or not is_first(filled[0], rows)
                ):
                    return False
                is_filled |= bool(filled)
        return is_filled

    def notes_of_joins(self) -> list[str]:
        """Say which columns identified the rows of each table used, and how columns were read."""
        own = [x for x in self.used.values() if x.table.path.name.endswith("_sessions.tsv")]
        alike = {source.table.path for source in own[1:]}
        lines = [source.describe() for path, source in self.used.items() if path not in alike]
        return (
            lines
            + [f"{len(own) - 1} more sessions tables are read alike"] * (len(own) > 1)
            + self.notes
        )


def _prefer_visits(
    name: str, pairs: list[tuple[Cell | None, Cell | None]], quietly: bool
) -> list[Cell | None]:
    """Fill gaps in the visits' own values from the people's, unless the two kinds ever differ."""
    for own, general in pairs:
        # An age at baseline must not fill the gaps in an age at each visit.
        if own and general and comparable(own.text) != comparable(general.text):
            if not quietly:
                warn(
                    f"{name} is {own.text!r} in {own.place}, but {general.text!r} in "
                    f"{general.place}. Only the values given for each visit are used."
                )
            return [own for own, _ in pairs]
    return [own or general for own, general in pairs]
