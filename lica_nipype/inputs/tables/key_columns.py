"""Choosing the columns that say whose row it is, and for which visit, by their values."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from lica_nipype.errors import InputError
from lica_nipype.inputs.tables.matching import ALTERED_NUMBERS, NAMES, Match, Matcher
from lica_nipype.inputs.tables.reading import (
    SESSION_HEADERS,
    SUBJECT_HEADERS,
    Row,
    Table,
    cell,
    header_key,
)
from lica_nipype.phrases import some

Visit = tuple[str, str | None]

# A header never decides between two columns. It only makes a match of bare numbers believable.
_HEADERS = {
    "sub": re.compile(
        r"subj|particip|patient|person|record|(?<!sess)(?<!session)(?<!visit)id$|^sub$"
    ),
    "ses": re.compile(r"^ses|session|visit|viscode|event|wave|timepoint|^tp$|occasion|followup"),
}
_OPTIONS = {"sub": "--id-column", "ses": "--session-column"}
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Key:
    """A column that is read as labels."""

    index: int
    name: str
    values: Sequence[str]
    """One for each row that was looked at."""
    match: Match
    count: int
    """The number of people, or of visits, that it finds."""

    def labels(self) -> list[str | None]:
        return list(map(self.match.label, self.values))

    def disagrees_with(self, other: "Key") -> bool:
        pairs = zip(self.labels(), other.labels(), strict=True)
        return any(ours and theirs and ours != theirs for ours, theirs in pairs)


def _sounds_like(key: str, header: str) -> bool:
    return bool(_HEADERS[key].search(header_key(header)))


def _could_be_labels(values: Sequence[str]) -> bool:
    """Rule out columns of measurements, which are most of a large table."""
    sample = [value for value in values[:50] if value]
    return 2 * sum(bool(re.fullmatch(r"-?[0-9]*[.,][0-9]*[1-9][0-9]*", x)) for x in sample) <= len(
        sample
    )


def _best(table: Table, keys: list[Key], key: str) -> Key:
    """Return the most convincing column, unless another that is nearly as good disagrees."""
    most = max(each.count for each in keys)
    good = [each for each in keys if each.count >= _NEARLY_ALL * most]
    best = max(good, key=lambda x: (x.match.proof, x.count, _sounds_like(key, x.name)))
    for other in keys:
        is_equal = other in good and other.match.proof >= best.match.proof
        is_named = other.match.proof == NAMES > best.match.proof
        if (is_equal or is_named) and other.disagrees_with(best):
            raise InputError(
                f"{table.path}: both {_shown(best)} and {_shown(other)} match the {key}- folders, "
                f"but they disagree on which row is whose. Choose one with {_OPTIONS[key]} NAME."
            )
    return best


def _shown(key: Key) -> str:
    return (
        f"{key.name or 'the unnamed column'} ({some(filter(None, key.values), 4) or 'it is empty'})"
    )


def _check(table: Table, rows: Sequence[Row], key: Key, matcher: Matcher, is_given: bool) -> None:
    for row, value in zip(rows, key.values, strict=True):
        if len(labels := key.match.found.get(value, ())) > 1:
            raise InputError(
                f"{table.path}, line {row.line}: {key.name} is {value!r}, which could be any of "
                f"{some(labels)}. Write it as the folder's name has it."
            )
    if not is_given and (why := matcher.shift(key.values, key.match)):
        raise _partial(table, key, matcher, f"The match may be shifted: {why}. ")


def _partial(table: Table, key: Key, matcher: Matcher, why: str = "") -> InputError:
    spare = (value for value in key.values if value and value not in key.match.found)
    lacking = [f"{matcher.key}-{x}" for x in matcher.labels if x not in key.match.labels]
    return InputError(
        f"{table.path}: {key.name} matches the folders only in part. No folder is called "
        f"{some(spare, 5)}{f', and no row is for {some(lacking, 5)}' * bool(lacking)}. {why}Write "
        f"the folders' labels in the table or, if it is right, give {_OPTIONS[matcher.key]} "
        f"{key.name or 'NAME'}."
    )


def person_column(table: Table, people: Matcher, asked: str | None) -> Key:
    """Return the column that names each row's person. `asked` is --id-column."""

    def read(index: int) -> Key:
        match = people.match(values := table.column(index))
        return Key(index, table.header[index], values, match, len(match.labels))

    given = table.find(asked) if asked else None
    standard = table.header.index("participant_id") if "participant_id" in table.header else None
    first = read(index) if (index := given if given is not None else standard) is not None else None
    if first and (given is not None or (first.count and first.match.proof == NAMES)):
        keys = believable = [first]  # BIDS' own column, with BIDS' own labels, needs no rival.
    else:
        keys = [read(i) for i in range(len(table.header)) if _could_be_labels(table.column(i))]
        believable = [key for key in keys if _is_believable_id(key, people, keys)]
    if not any(key.count for key in believable):
        raise _no_person(table, first, keys, people)
    best = _best(table, [key for key in believable if key.count], "sub")
    _check(table, table.rows, best, people, given is not None)
    return best


def _is_believable_id(key: Key, people: Matcher, keys: list[Key]) -> bool:
    """Return whether a column that matches is likely to hold IDs, and not ages or row numbers."""
    if _sounds_like("sub", key.name):
        return True
    if key.match.proof == NAMES:
        return 2 * key.count >= min(len(people.labels), len(set(key.values)))
    if _sounds_like("ses", key.name):
        return False
    counts_rows = any(
        list(key.values) == list(map(str, range(x, x + len(key.values)))) for x in (0, 1)
    )
    is_needed = counts_rows and not any(_sounds_like("sub", x.name) and x.count for x in keys)
    return key.count >= max(3, _NEARLY_ALL * len(people.labels)) and not is_needed


def _no_person(table: Table, first: Key | None, keys: list[Key], people: Matcher) -> InputError:
    named = first or next((key for key in keys if header_key(key.name) in SUBJECT_HEADERS), None)
    if named := named or next((key for key in keys if _sounds_like("sub", key.name)), None):
        return InputError(
            f"{table.path}: no value of {_shown(named)} is one of the people analysed "
            f"({some(people.labels, 4)}). Use the sub- folders' labels, or name another column "
            "with --id-column NAME."
        )
    return InputError(
        f"{table.path} has no participant_id column, and no other column clearly names the people "
        f"analysed ({some(people.labels, 4)}); its columns are {some(table.header)}. Name the "
        "column of IDs with --id-column NAME."
    )


def visit_column(
    table: Table,
    placed: Sequence[tuple[str, Row]],
    sessions: Matcher,
    visits_of: Mapping[str, Sequence[Visit]],
    asked: str | None,
    ignored: Collection[int | None],
) -> Key | None:
    """Return the column that names each row's visit, or None if the rows describe people.

    `placed` are the rows with their people. `ignored` columns hold IDs or the model's covariates,
    and are considered only if their header names a visit.
    """
    people, rows = [subject for subject, _ in placed], [row for _, row in placed]
    visits = {visit for subject in set(people) for visit in visits_of.get(subject, ())}

    def read(index: int) -> Key:
        match = sessions.match(values := [cell(row, index) for row in rows])
        found = set(zip(people, map(match.label, values), strict=True))
        return Key(index, table.header[index], values, match, sum(x in visits for x in found))

    given, is_long = table.find(asked) if asked else None, len(set(people)) < len(people)
    headed = [i for i, name in enumerate(table.header) if _sounds_like("ses", name)]
    if not is_long:  # With one row a person, `visit` or `wave` is more likely a covariate.
        headed = [i for i in headed if header_key(table.header[i]) in SESSION_HEADERS]
    keys = list(map(read, headed if given is None else [given]))
    is_standard = any(x.name == "session_id" and x.count and x.match.proof == NAMES for x in keys)
    if given is None and not is_standard:
        others = (i for i in range(len(table.header)) if i not in headed and i not in ignored)
        others = (i for i in others if _could_be_labels([cell(row, i) for row in rows[:50]]))
        believable = (
            key for key in map(read, others) if _is_believable_visit(key, people, is_long)
        )
        # A column that only counts each person's rows is off by one after any row that is lacking.
        keys += [
            key
            for key in believable
            if not _counts_rows(key, people) or key.count == len(visits) == len(rows)
        ]
    if not any(key.match.found for key in keys):
        if keys and rows:
            raise InputError(
                f"{table.path}: no value of {_shown(keys[0])} is a session of these people "
                f"({some(sessions.labels)}). Use the ses- folders' labels, or name another column "
                "with --session-column NAME."
            )
        return None
    best = _best(table, [key for key in keys if key.match.found], "ses")
    _check(table, rows, best, sessions, given is not None)
    # A visit that many people have and no row names is probably there under another name.
    shared = Counter(session for _, session in visits)
    lacking = any(n > 1 and label not in best.match.labels for label, n in shared.items())
    if given is None and lacking and any(x and x not in best.match.found for x in best.values):
        raise _partial(table, best, sessions)
    return best


def _counts_rows(key: Key, people: Sequence[str]) -> bool:
    """Return whether each person's values are just 1, 2, 3 and so on."""
    sizes = Counter(people).items()
    counted = {(person, str(number + 1)) for person, size in sizes for number in range(size)}
    return set(zip(people, key.values, strict=True)) == counted


def _is_believable_visit(key: Key, people: Sequence[str], is_long: bool) -> bool:
    """Return whether a column with an unusual header tells each person's rows apart by visit."""
    labels = key.labels()
    pairs = [pair for pair in zip(people, labels, strict=True) if pair[1]]
    if key.match.proof == NAMES:
        return bool(pairs) and (is_long or "ses-" in key.values[0] + key.values[-1])
    is_key = len(set(pairs)) == len(pairs) >= _NEARLY_ALL * len(people)
    is_plain = all(value.isdecimal() for value in key.match.found)
    is_number = all(label.isdecimal() for label in key.match.labels)
    return is_long and is_key and (key.match.proof > ALTERED_NUMBERS or (is_plain and is_number))
