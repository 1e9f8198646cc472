"""Split formulas and contrasts into tokens. Nothing that a user writes is ever evaluated."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from lica_nipype.errors import InputError

MAX_LENGTH = 4000
MAX_DEPTH = 20

NAME = r"[^\W\d][\w.]*|`[^`]+`"
QUOTED = r"""\"[^"]*"|'[^']*'|`[^`]*`"""


def unquoted(text: str) -> str:
    """Return the text without its surrounding spaces and quotes."""
    text = text.strip()
    return text[1:-1] if re.fullmatch(QUOTED, text) else text


class Scanner:
    """Reads a text from left to right, skipping spaces."""

    def __init__(self, text: str, option: str, remedy: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"{option} has {len(text)} characters, over the limit of {MAX_LENGTH}. Shorten it."
            )
        self.text, self.option, self.remedy = text, option, remedy
        self.position = self._depth = 0

    def comes(self, pattern: str) -> re.Match[str] | None:
        """Match the next token against `pattern`, without consuming it."""
        return re.compile(rf"\s*({pattern})").match(self.text, self.position)

    def take(self, pattern: str) -> str | None:
        """Consume and return the next token if it matches `pattern`, else return None."""
        if (match := self.comes(pattern)) is None:
            return None
        self.position = match.end()
        return match[1]

    def expect(self, pattern: str, wanted: str) -> str:
        """Consume and return the next token, or raise an error that says what was `wanted`."""
        token = self.take(pattern)
        if token is None:
            rest = self.text[self.position :].strip()
            raise self.error(f"expected {wanted} at {repr(rest[:20]) if rest else 'the end'}")
        return token

    def finish(self, wanted: str) -> None:
        self.expect(r"\Z", wanted)

    def error(self, cause: str) -> InputError:
        shown = self.text if len(self.text) <= 200 else self.text[:200] + "..."
        return InputError(f"{self.option} {shown!r}: {cause}. {self.remedy}")

    @contextmanager
    def nested(self) -> Iterator[None]:
        """Parse the inside of parentheses, then consume the closing one."""
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self.error(f"parentheses nest deeper than the limit of {MAX_DEPTH}")
        yield
        self.expect(r"\)", "')'")
        self._depth -= 1
