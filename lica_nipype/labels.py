"""Labels: reading them from file names, comparing them, and making cells and names of them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, count

KEY, LABEL = r"[a-z][A-Za-z0-9]*", r"[A-Za-z0-9+]+"
STUDY_ENTITIES = ("task", "space", "cohort", "res", "den")
"""The entities that all runs of a study share, and that name the group's files."""

MAX_NAME_LENGTH = 60

_SIGNS = {"+": "plus", "-": "minus", "<": "under", ">": "over", "=": "equal", ".": "point"}
_FORMULA = re.compile(r"\s*(?![-+]?[\d.]+\Z)[-+=@].", re.DOTALL)
_PAIR = re.compile(rf"({KEY})-({LABEL})")
_INDICES = frozenset({"run", "echo", "res", "cohort", "chunk", "flip", "inv"})


def with_cohort(entities: dict[str, str]) -> dict[str, str]:
    """Spell `space-MNIInfant+2`, as newer fMRIPrep writes it, as `space-MNIInfant_cohort-2`."""
    found: dict[str, str] = {}
    for key, label in entities.items():
        match = key in ("space", "tpl") and re.fullmatch(r"(.+)\+([0-9]+)", label)
        found |= {key: match[1], "cohort": match[2]} if match else {key: label}
    return found


def parse_entities(name: str) -> dict[str, str]:
    """Return the `key-label` pairs of a file's name, without pybids. Folders are ignored.

    Outputs are named after their inputs, so the order of the pairs and any unknown keys must be
    kept. pybids' parser keeps neither.
    """
    parts = name.rpartition("/")[2].partition(".")[0].split("_")
    return with_cohort({match[1]: match[2] for match in map(_PAIR.fullmatch, parts) if match})


def is_regressed(name: str) -> bool:
    """Return whether a series' name says that nuisance signals have been removed from it.

    C-PAC names its strategy in `reg`. It and XCP-D also say so in `desc`.
    """
    own = parse_entities(name)
    return "reg" in own or own.get("desc", "").startswith(("denoised", "interpolated", "cleaned"))


def plain_label(key: str, label: str) -> str:
    """Strip leading zeros from an index, so `run-01` is `run-1`. Other labels stay as written."""
    return label.lstrip("0") or "0" if key in _INDICES and label.isdecimal() else label


def natural_key(label: str) -> tuple[tuple[str | tuple[int, str], ...], str]:
    """Return a sort key that puts `2` before `10`."""
    parts = re.split(r"([0-9]+)", label.casefold())
    numbers = ((len(part.lstrip("0")), part.lstrip("0")) for part in parts[1::2])
    return tuple(next(numbers) if i % 2 else part for i, part in enumerate(parts)), label


def loose_label(label: str) -> str:
    """Drop what people and spreadsheets change in a label: case, separators and leading zeros."""
    joined = re.sub(r"[\s_-]+", "", re.sub(r"[.,]0+$", "", label.casefold()))
    return re.sub(r"(?<![0-9])0+(?=[0-9])", "", joined)


def is_another_number(key: str, written: str) -> bool:
    """Return whether dropping separators would change a label's number, as in `-2` or `1-1`.

    Only a visit's short numbers count as changed by joining, since IDs and dates are often joined.
    """
    joined = re.findall(r"[0-9]+(?:[\s_-]+[0-9]+)+", written) if key == "ses" else []
    is_short = any(sum(map(str.isdecimal, number)) < 6 for number in joined)
    return is_short or bool(re.search(r"(?<![^\W_])-[0-9]", written))


class Labels:
    """A study's `sub` or `ses` labels, looked up by the ways people write them."""

    def __init__(self, key: str, labels: Iterable[str]) -> None:
        self._prefix = re.compile(rf"^{key}(?:ject|sion)?[\s_-]*", re.IGNORECASE)
        self._key = key
        self._exact = dict.fromkeys(labels)
        self._loose: dict[str, list[str]] = {}
        for label in self._exact:
            self._loose.setdefault(loose_label(label), []).append(label)

    def matching(self, written: str) -> list[str]:
        """Return the label that matches exactly or, failing that, all that match loosely."""
        label = written.strip().removeprefix(f"{self._key}-")
        if label in self._exact:
            return [label]
        if is_another_number(self._key, label):
            return []
        bare = self._prefix.sub("", label)
        if bare in self._exact:
            return [bare]
        return self._loose.get(loose_label(label)) or self._loose.get(loose_label(bare), [])

    def twins(self) -> list[str]:
        """Describe each set of labels that `loose_label` cannot tell apart, for a message."""
        sets = (own for own in self._loose.values() if len(own) > 1)
        return [" and ".join(f"{self._key}-{label}" for label in sorted(own)) for own in sets]


def as_cell(label: str) -> str:
    """Return text as a TSV cell. An apostrophe keeps a spreadsheet from running it as a formula."""
    label = f"'{label}" if _FORMULA.match(label) else label
    return '"' + label.replace('"', '""') + '"' if re.search(r'[\t\r\n"]', label) else label


def _spelt_out(sign: re.Match[str]) -> str:
    name = _SIGNS.get(sign[0]) or unicodedata.name(sign[0], "x").removesuffix(" SIGN").split()[-1]
    return name.title()


def as_names(labels: Sequence[str], taken: Iterable[str] = ()) -> list[str]:
    """Return names of letters and digits, which differ from each other and from those `taken`.

    Labels that would share a name, in any letter case, have their signs and other letters spelt
    out, as in ABetaPlus. If that does not part them, the later ones are numbered.
    """

    def plain(label: str) -> str:
        unaccented = unicodedata.normalize("NFKD", label)
        return re.sub("[^A-Za-z0-9]", "", unaccented)[:MAX_NAME_LENGTH] or "contrast"

    used, names = {name.lower() for name in taken}, []
    counts = Counter([*used, *(plain(label).lower() for label in labels)])
    for label in labels:
        is_shared = counts[plain(label).lower()] > 1
        stem = plain(re.sub(r"[^A-Za-z0-9\s_]", _spelt_out, label) if is_shared else label)
        numbered = (f"{stem}{'No' * stem[-1].isdecimal()}{n}" for n in count(2))
        names.append(next(x for x in chain([stem], numbered) if x.lower() not in used))
        used.add(names[-1].lower())
    return names


def visit_name(subject: str, session: str | None) -> str:
    """Return a visit's name for messages, such as "sub-01 ses-2"."""
    return f"sub-{subject}" if session is None else f"sub-{subject} ses-{session}"


def component_names(q: int) -> list[str]:
    """Return the names of `q` components: IC01, IC02 and so on."""
    return [f"IC{number:02d}" for number in range(1, q + 1)]


def networks_in(name: str) -> list[str]:
    """Return the components in a result's name: one in IC01_R2, and two in IC01_IC02."""
    first, _, rest = name.partition("_")
    return [first, rest] if re.fullmatch(r"IC\d+", rest) else [first]
