"""The error and the warning with which lica-nipype tells a user that something is wrong."""

import errno
import logging
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from lica_nipype.phrases import some

Item = TypeVar("Item")
Result = TypeVar("Result")

_NAME = re.compile(r"\S*(?:/|sub-|\.nii|\.tsv|\.json)\S*")
_VALUE = re.compile("[0-9]+(, [0-9]+)*( and [0-9]+ more)?| '[^']*'")
_NO_MEMORY = (
    "Allow the job more memory, or give a lower --mem or --nprocs, so that less is held at once."
)
_REMEDIES = {
    (errno.ENOSPC, errno.EDQUOT): "Make room there.",
    (errno.EACCES, errno.EPERM, errno.EROFS): "Have its owner make the folder and its files "
    "writable for you, as `chmod -R g+w` does for a group, or choose another folder.",
    (errno.ENOENT, errno.ESTALE): "Its folder may have been moved or removed during the run. Run "
    "again with the folder's present path.",
    (errno.ENOMEM,): _NO_MEMORY,
}

_collected: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)
_is_quiet: ContextVar[bool] = ContextVar("warnings_are_not_logged", default=False)


class InputError(ValueError):
    """The error raised when arguments or input files cannot be used.

    Parameters
    ----------
    *problems : str
        A message for each problem, which names the file, the cause and the remedy.

    Attributes
    ----------
    problems : tuple of str
        The messages. Printing the error shows each cause once, with a count of its files.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(merged(self.problems))


class LicaWarning(UserWarning):
    """A warning about something that did not stop the analysis, but may affect its results.

    Notes
    -----
    Filter it like any other category, as in `warnings.simplefilter("error", LicaWarning)`.
    """


class Problems:
    """Collects the messages of input errors, so that a user sees them all at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, problem: str) -> None:
        self.found.append(problem)

    @contextmanager
    def gather(self) -> Iterator[None]:
        """Record an `InputError` raised in the block, and continue after the block."""
        try:
            yield
        except InputError as error:
            self.found.extend(error.problems)

    @classmethod
    def each(cls, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Return `function` of each item, or raise one `InputError` with all that it refuses."""
        errors, found = [], []
        for item in items:
            try:
                found.append(function(item))
            except InputError as error:
                errors.append(error)
        if errors:
            every = dict.fromkeys(problem for error in errors for problem in error.problems)
            raise errors[0] if len(errors) == 1 else InputError(*every)
        return found

    @classmethod
    def of(cls, *checks: Callable[[], Any]) -> list[Any]:
        """Return what each check returns, or raise one `InputError` with all that they refuse."""
        return cls.each(lambda check: check(), checks)

    def raise_any(self) -> None:
        """Raise one `InputError` with every distinct problem, if there are any."""
        if self.found:
            raise InputError(*dict.fromkeys(self.found))


def names_a_file(message: str) -> bool:
    return bool(_NAME.search(message))


def merged(messages: Iterable[str]) -> list[str]:
    """Join three or more messages that differ only in their files and values into one."""
    causes: dict[str, list[str]] = {}
    for text in dict.fromkeys(messages):
        cause = _VALUE.sub("", _NAME.sub("", text)) if names_a_file(text) else text
        causes.setdefault(cause, []).append(text)
    found = []
    for first, *others in causes.values():
        words = (next((x for x in text.split() if x not in first.split()), "") for text in others)
        names = some((re.sub(r".*/(?=sub-)|[:,.]$", "", word) for word in words), 12)
        joined = f"{first} The same holds in {len(others) + 1} cases; the others are {names}."
        found += [joined] if len(others) > 1 else [first, *others]
    return found


@contextmanager
def explained(*folders: object) -> Iterator[None]:
    """Add the cause and the remedy to what the system refuses while writing in `folders`."""
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"Memory ran out ({error or 'no size given'}). {_NO_MEMORY}") from error
    except UnicodeEncodeError as error:
        place = error.object[max(0, error.start - 80) : error.end + 40].strip()
        raise InputError(
            f"The name {place!a} has a character that the locale cannot encode. Use a locale of "
            "the name's own encoding, such as LC_ALL=C.UTF-8, or rename the file or folder."
        ) from error
    except OSError as error:
        if not (remedy := next((x for own, x in _REMEDIES.items() if error.errno in own), None)):
            raise
        where = error.filename or " or ".join(dict.fromkeys(map(str, folders)))
        raise OSError(error.errno, f"{error.strerror} for {where}. {remedy}") from error


def warn(*messages: str) -> None:
    """Issue a `LicaWarning` or, inside `collect_warnings`, log the message and keep it."""
    collected = _collected.get()
    for message in messages:
        if collected is None:
            warnings.warn(message, LicaWarning, stacklevel=3)
        elif message not in collected:
            collected.append(message)
            if not _is_quiet.get():
                logging.getLogger("lica_nipype").warning(message)


@contextmanager
def collect_warnings(*known: str, quietly: bool = False) -> Iterator[list[str]]:
    """Yield a list that collects the block's warnings, so that they can be saved with the results.

    The list starts with the `known` messages, which are not logged again. `quietly` logs none.
    """
    collected = list(dict.fromkeys(known))
    token, quiet = _collected.set(collected), _is_quiet.set(quietly)
    try:
        yield collected
    finally:
        _collected.reset(token)
        _is_quiet.reset(quiet)
