"""Matching the values of a table's column to the labels of a study's folders.

People write a label in many ways: `sub-01`, `1` and `STUDY_001` may all be the folder `sub-01`.
A whole column is read in one way, so that single values cannot match by accident.
"""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from lica_nipype.labels import Labels, is_another_number, loose_label, parse_entities

ALTERED_NUMBERS, NUMBERS, NAMES = range(3)
"""How much a match proves. Numbers can match by chance, the more so if they had to be altered."""

_BASELINE = re.compile(r"(?:[a-z]*0|bl|sc|pre.*|.*(?:base|screen|enrol|intake).*)")
_REDCAP_ARM = re.compile(r"_arm_[0-9]+$")
_MOST_WORDS = 12

Found = dict[str, list[str]]
"""For each value that matches, the labels that it could stand for. More than one is ambiguous."""


def sounds_like_baseline(value: str) -> bool:
    """Return whether a visit's name, such as `bl`, `V0` or `screening`, marks a study's start."""
    return bool(_BASELINE.fullmatch(loose_label(_REDCAP_ARM.sub("", value))))


@dataclass(frozen=True)
class Match:
    """One reading of a column's values as labels."""

    found: Found
    proof: int
    """`ALTERED_NUMBERS`, `NUMBERS` or `NAMES`."""

    @property
    def labels(self) -> set[str]:
        return {label for own in self.found.values() for label in own}

    def label(self, value: str) -> str | None:
        return self.found[value][0] if value in self.found else None


def _prefixes(texts: Collection[str]) -> Iterator[str]:
    """Yield the beginnings that most texts share, without cutting a number in two."""
    numbered = [text for text in texts if re.search("[0-9]", text)]
    ordered = sorted(numbered if len(numbered) > 1 else texts)
    first, last = ordered[(len(ordered) - 1) // 4], ordered[-1 - (len(ordered) - 1) // 4]
    for end in range(1, min(len(os.path.commonprefix([first, last])), len(first) - 1) + 1):  # noqa: RUF071
        if not first[end - 1 : end + 1].isdecimal():
            yield first[:end]


def _without(prefix: str, texts: Iterable[str]) -> dict[str, str]:
    """Strip a prefix from texts. If a text with a number lacks it, it is no prefix of them all."""
    rest = {text: text[len(prefix) :] for text in texts if text.startswith(prefix)}
    others = (text for text in texts if text not in rest and " " not in text)
    return {} if any(re.search("[0-9]", text) for text in others) else rest


class Matcher:
    """Reads columns as the `sub` or `ses` labels of one study."""

    def __init__(self, key: str, labels: Iterable[str]) -> None:
        self.key, self.labels = key, list(dict.fromkeys(labels))
        self._plain = Labels(key, self.labels)
        self._stripped = [("", self._plain, {label: label for label in self.labels})]
        for prefix in _prefixes(self.labels) if len(self.labels) > 1 else ():
            whole = {rest: label for label, rest in _without(prefix, self.labels).items()}
            self._stripped.append((prefix, Labels(key, whole), whole))

    def match(self, values: Iterable[str]) -> Match:
        """Return the reading of a column that finds the most labels. The plainest wins a tie."""
        distinct = set(values) - {""}
        best = Match({x: own for x in distinct if (own := self._plain.matching(x))}, 0)
        if len(best.found) < len(distinct) and len(best.labels) < len(self.labels):
            least = max(min(2, len(self.labels)), min(len(self.labels), len(distinct)) / 2)
            unsigned = {x for x in distinct if not is_another_number("sub", x)}
            for found in self._other_readings(unsigned) if unsigned else ():
                if len((other := Match(found, 0)).labels) >= max(least, len(best.labels) + 1):
                    best = other
        return Match(best.found | self._baseline(distinct, best), self._proof(best))

    def _baseline(self, values: set[str], match: Match) -> Found:
        """Match `baseline` to the first session, if all the later ones are matched by number."""
        spare = list(filter(sounds_like_baseline, values - match.found.keys()))
        lacking, later = set(self.labels) - match.labels, _numbers(match.labels)
        if self.key != "ses" or len(spare) != 1 or len(lacking) != 1 or not later:
            return {}
        is_first = any(number < min(later) for number in _numbers(lacking))
        return {spare[0]: list(lacking)} if is_first else {}

    def _proof(self, match: Match) -> int:
        def is_named(value: str, label: str) -> bool:
            is_whole = loose_label(label) in loose_label(value)
            return f"{self.key}-" in value or (is_whole and bool(re.search("[A-Za-z]", label)))

        pairs = [(value, own[0]) for value, own in match.found.items()]
        if pairs and all(is_named(*pair) for pair in pairs):
            return NAMES
        return NUMBERS if all(value == label for value, label in pairs) else ALTERED_NUMBERS

    def _other_readings(self, values: set[str]) -> Iterator[Found]:
        """Yield readings as BIDS names, without the column's affixes, and word by word."""
        named = {value: parse_entities(value).get(self.key, "") for value in values if "-" in value}
        yield {
            x: own for x, label in named.items() if label and (own := self._plain.matching(label))
        }
        cores = {value: _REDCAP_ARM.sub("", value) for value in values}
        ending = os.path.commonprefix([core[::-1] for core in cores.values()])[::-1]  # noqa: RUF071
        ending = re.sub(r"^.*[0-9]", "", ending) if len(values) > 1 else ""
        for suffix in dict.fromkeys(["", ending]):
            trimmed = {value: core.removesuffix(suffix) for value, core in cores.items()}
            for prefix in ("", *_prefixes(set(trimmed.values()))):
                rests = _without(prefix, set(trimmed.values()))
                for theirs, labels, whole in self._stripped:
                    # `month_6` may be the folder `M06`, but the person `P01` is not `C01`.
                    if not (prefix and theirs) or prefix[0].lower() == theirs[0].lower():
                        found = (
                            (x, labels.matching(rests[t])) for x, t in trimmed.items() if t in rests
                        )
                        yield {x: [whole[label] for label in own] for x, own in found if own}
        if self.key == "ses":
            yield {value: own for value, core in cores.items() if (own := self._in_words(core))}

    def _in_words(self, value: str) -> list[str]:
        """Find a label that has letters among a value's words, as `d0129` in `OAS1_MR_d0129`."""
        words = re.split(r"[\W_]+", value)[:_MOST_WORDS]
        spans = sorted(combinations(range(len(words) + 1), 2), key=lambda span: span[0] - span[1])
        found = (self._plain.matching("_".join(words[start:stop])) for start, stop in spans)
        return next((own for own in found if own and not own[0].isdecimal()), [])

    def shift(self, values: Sequence[str], match: Match) -> str | None:
        """Say why a match of numbers may be off by some rows or visits, if it may be."""
        distinct = set(values) - {""}
        spare, lacking = distinct - match.found.keys(), set(self.labels) - match.labels
        if match.proof == NAMES or not spare:
            return None
        first = sorted(filter(sounds_like_baseline, spare)) if self.key == "ses" else []
        if first and not any(map(sounds_like_baseline, self.labels)):
            return f"its first visit, {first[0]}, has no folder"
        ours, theirs = _numbers(self.labels), _numbers(distinct)
        if self.key == "sub" and 0 in theirs - ours and 1 in theirs:
            return "its numbers start at 0, and the folders' do not"
        if not (lacking and ours and theirs):
            return None
        for offset in (1, -1, min(ours) - min(theirs)):
            if len(ours & {number + offset for number in theirs}) > len(match.labels):
                return f"adding {offset} to its numbers would match more of them"
        if self.key == "sub" and len(theirs) == max(theirs) - min(theirs) + 1 and min(theirs) < 2:
            return "its numbers may only count the rows"
        return None


def _numbers(texts: Iterable[str]) -> set[int]:
    """Return the last number in each text that has one."""
    found = (re.findall("[0-9]{1,15}", loose_label(_REDCAP_ARM.sub("", text))) for text in texts)
    return {int(numbers[-1]) for numbers in found if numbers}
