"""Taking the user's paths, and the people whom an export leaves out, out of its text."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from lica_nipype.labels import LABEL

_FOLDERS = re.compile(r"""(?:file://|(?<![^\s=('"]))(?:/[^\s/]+)+/(?=[^\s/])""")
_UP_TO_A_SPACE = re.compile(r"/.*\s[^/]*(?=/)")
_PERSON = re.compile(rf"sub-({LABEL})")
_WORD = re.compile(r"(?<![\w.-])[\w+-]+(?!\.?\w)")
_CHOSEN = re.compile(r"^participant-label=.*")
_OF_THE_MODEL = {
    *("Covariates", "ReferenceLevels", "Expression", "Formula", "ReferenceGroup"),
    *("formula", "contrast", "predict", "reference_group", "measure", "name", "anatomy"),
}
"""The keys and columns that hold the user's levels and expressions, which are never rewritten."""


class Redaction:
    """Rewrites text so that it gives no folder of the user's, and names none of the `others`.

    Their IDs are without `sub-`. The `paths` and `folders` that are known may hold spaces.
    """

    def __init__(
        self, others: Collection[str], paths: Iterable[str], folders: Iterable[str]
    ) -> None:
        self._others = others
        starts = (found[0] for path in paths if (found := _UP_TO_A_SPACE.match(path)))
        known = dict.fromkeys(starts, "/folder") | dict.fromkeys(folders, ".")
        self._known = sorted(known.items(), key=lambda pair: -len(pair[0]))

    def _without_paths(self, text: str) -> str:
        for path, short in self._known if "/" in text else ():
            text = re.sub(rf"(file://)?{re.escape(path)}(?![\w-])", short, text)
        return _FOLDERS.sub("", text)

    def names_others(self, text: str) -> bool:
        """Return whether the text may name one of the others, even by a bare number."""
        words = *_PERSON.findall(text), *_WORD.findall(self._without_paths(text))
        return any(word in self._others for word in words)

    def text(self, text: str) -> str:
        """Return the text with files' names in the place of their paths, and no other's ID."""
        text = _CHOSEN.sub(lambda x: f"participant-label=({len(x[0].split())} people)", text)
        text = self._without_paths(text)
        return _PERSON.sub(lambda x: "a participant" if x[1] in self._others else x[0], text)

    def __call__(self, value: Any) -> Any:
        """Apply `text` to every string in nested lists and dicts, except under the model's keys."""
        if isinstance(value, Mapping):
            return {k: x if k in _OF_THE_MODEL else self(x) for k, x in value.items()}
        if isinstance(value, list):
            return list(map(self, value))
        return self.text(value) if isinstance(value, str) else value
