"""Taking the user's paths, and the people whom an export leaves out, out of its text."""

import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import PurePath
from typing import Any

from lica_nipype.labels import LABEL

_FOLDERS = re.compile(r"(?:file://|(?<![\w.:/)\]%-]))(?:/[^\s/'\"]+)+/(?=[^\s/])")
_PERSON = re.compile(rf"sub-({LABEL})")
_WORD = re.compile(r"(?<![\w.-])[\w+-]+(?!\.?\w)")


class Redaction:
    """Rewrites text so that it gives no folder of the user's and names only the `kept` people.

    `others` are the IDs of everybody else as tables and options spell them, without `sub-`.
    `files` and `folders` are the paths that are known, which may hold spaces.
    """

    def __init__(
        self,
        kept: Collection[str],
        others: Collection[str],
        files: Iterable[str],
        folders: Iterable[str],
    ) -> None:
        self._kept, self._others = kept, others
        known = {x: PurePath(x).name for x in files} | dict.fromkeys(folders, ".")
        self._known = sorted(known.items(), key=lambda pair: -len(pair[0]))

    def names_others(self, text: str) -> bool:
        """Return whether the text may name somebody who is not kept."""
        if any(label not in self._kept for label in _PERSON.findall(text)):
            return True
        return any(word in self._others for word in _WORD.findall(text))

    def text(self, text: str) -> str:
        """Return the text with files' names in the place of their paths, and no other's ID."""
        if "/" in text:
            for path, short in self._known:
                text = re.sub(
                    rf"(file://)?{re.escape(path)}(?![\w-])", short.replace("\\", ""), text
                )
            text = _FOLDERS.sub("", text)
        return _PERSON.sub(lambda x: x[0] if x[1] in self._kept else "a participant", text)

    def __call__(self, value: Any) -> Any:
        """Return a JSON value with all its text rewritten."""
        if isinstance(value, Mapping):
            return {self(key): self(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(self, value))
        return self.text(value) if isinstance(value, str) else value
