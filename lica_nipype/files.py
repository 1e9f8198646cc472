"""Reading small text files, such as tables and JSON, with a clear error for each failure."""

import codecs
import json
import os
import re
import stat
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import yaml

from lica_nipype.errors import InputError

MAX_JSON_BYTES = 16 * 2**20
MAX_RECORD_BYTES = 2**29
"""The limit for the JSON files of a fit, which grow with the study."""

_opened: ContextVar[list[Path] | None] = ContextVar("opened_files", default=None)
_MAX_POINTER_BYTES = 1024
_POINTERS = (b"/annex/objects/", b"version https://git-lfs.github.com/spec/")
_STRAY = re.compile(r"[\udc80-\udcff]")
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _is_pointer(content: bytes) -> bool:
    if len(content) > _MAX_POINTER_BYTES:
        return False
    # Where links are not supported, git checks one out as a file that holds its target.
    return content.startswith(_POINTERS) or content.lstrip(b"./").startswith(b"git/annex/objects/")


def content_absent(path: Path) -> bool:
    """Return whether `path` is a dangling link, or a git-annex or LFS pointer with no content."""
    try:
        if not path.exists():
            return path.is_symlink()
        small = path.is_file() and path.stat().st_size <= _MAX_POINTER_BYTES
        return small and _is_pointer(path.read_bytes())
    except OSError:
        return False


@contextmanager
def opened_files() -> Iterator[list[Path]]:
    """Yield a list that collects the files which the block's readers open, for a key."""
    token = _opened.set(found := list[Path]())
    try:
        yield found
    finally:
        _opened.reset(token)


def require_content(path: Path) -> None:
    """Refuse a link or pointer whose content has not been fetched. Every reader calls this."""
    if (opened := _opened.get()) is not None and path not in opened:
        opened.append(path)
    if content_absent(path):
        raise InputError(
            f"{path} is a link or pointer whose content is absent. Fetch it with `datalad get` "
            "or `git lfs pull`."
        )


def list_folder(folder: Path) -> list[str]:
    """Return the sorted names in a folder, or none if it is not a folder."""
    try:
        return sorted(os.listdir(folder))  # noqa: PTH208 - a Path for every name is much slower
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise InputError(
            f"{folder} cannot be listed: {error.strerror}. Check its permissions."
        ) from None


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's content, refusing one that is absent, unreadable or over `limit` bytes."""
    require_content(path)
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a file. Give the path of a file.")
        if status.st_size > limit:
            raise InputError(
                f"{path} holds {status.st_size / 2**20:.1f} MiB, over the limit of "
                f"{limit / 2**20:g} MiB for its kind. Check that it is the right file."
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path and its permissions."
        ) from None


def _marked_encoding(content: bytes) -> str | None:
    """Return the encoding shown by a byte-order mark or by UTF-16's zero bytes, if any."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[:200:2].count(0), content[1:200:2].count(0)
    # In UTF-16 every other byte of Latin text is zero. A few zeros are only damage.
    if 4 * max(even, odd) <= len(content[:200]):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decode_unmarked(content: bytes) -> str:
    """Decode Windows-1252 text, or UTF-8 text into which some Windows-1252 was pasted."""
    mixed = content.decode("utf-8", errors="surrogateescape")
    strays = len(_STRAY.findall(mixed))
    valid = len(mixed) - len(mixed.encode("ascii", errors="ignore")) - strays
    # The five bytes that Windows-1252 lacks stay distinct, so that two labels never merge.
    if valid < strays:
        return content.decode("cp1252", errors="backslashreplace")
    return _STRAY.sub(
        lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "backslashreplace"), mixed
    )


def decode(content: bytes, path: Path) -> tuple[str, bool]:
    """Return the text, and whether Windows-1252 had to be assumed because it is not Unicode."""
    marked = _marked_encoding(content)
    try:
        text, assumed = content.decode(marked or "utf-8"), False
    except UnicodeDecodeError:
        if marked:
            raise InputError(f"{path} is not readable text. Save it again as UTF-8.") from None
        text, assumed = _decode_unmarked(content), True
    if "\0" in text:
        raise InputError(f"{path} is not readable text. Save it again as UTF-8.")
    return text.lstrip("\ufeff"), assumed


def read_json(path: Path, limit: int = MAX_JSON_BYTES) -> dict[str, Any]:
    """Read a JSON file, which must hold an object."""
    text, _ = decode(read_bytes(path, limit), path)
    if not text.strip():
        raise InputError(f"{path} is empty. Restore it, or remove it.")
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. "
            "Correct it or restore it."
        ) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} is not valid JSON. Correct it or restore it.") from None
    if not isinstance(content, dict):
        raise InputError(f'{path} does not hold a JSON object. Write it as {{"name": value}}.')
    return content


def read_options(path: Path, default: str) -> Any:
    """Read a JSON, YAML or TOML file. `default` is the language if the extension names none."""
    if path.suffix.lower() == ".json":
        return read_json(path)
    language = "YAML" if path.suffix.lower() in (".yml", ".yaml") else default
    text = decode(read_bytes(path, MAX_JSON_BYTES), path)[0]
    try:
        return yaml.safe_load(text) if language == "YAML" else tomllib.loads(text)
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        said = " ".join(str(error).split())
        raise InputError(f"{path} is not valid {language}: {said}. Correct it.") from None
