"""How a setting is declared, and how its values are checked."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, ClassVar, Literal, Self

from lica_nipype.errors import Problems

AUTO: Literal["auto"] = "auto"
NETWORKS = "FOLDER|IMAGE"
SURFACES = "LEFT RIGHT"
CHOICE_OR_FILE = "all|active|FILE"
VARIATION = "OPTION=VALUE[,VALUE]"


@dataclass(frozen=True)
class Option:
    """The declaration of one option."""

    default: Any
    help: str
    metavar: str = ""
    """The word that stands for the value in `--help`, such as FILE. `is_path` goes by it."""
    choices: tuple[Any, ...] = ()
    bounds: tuple[float, float] | None = None
    """The least and greatest value. Bounds that are integers ask for an integer."""
    aliases: tuple[str, ...] = ()
    repeats: bool = False
    """Whether an option that usually has one value may be given several times."""

    @property
    def is_path(self) -> bool:
        return self.metavar in ("FILE", "DIR", NETWORKS, SURFACES, CHOICE_OR_FILE)

    @property
    def is_number(self) -> bool:
        """Whether a value that is given as text is read as a number."""
        return bool(self.bounds) or isinstance(self.default, int)

    def fault(self, value: Any) -> str | None:
        """Return what to give instead, if `value` is not allowed."""
        if isinstance(value, tuple) and not (self.repeats or self.default == ()):
            return "give one value"
        if isinstance(value, tuple) and self.bounds:
            return next(filter(None, map(self.fault, value)), None)
        if self.metavar == SURFACES and len(value) not in (0, 2):
            return "give two files, the left hemisphere's first"
        if isinstance(self.default, bool) and not isinstance(value, bool):
            return "give true or false"
        if self.metavar == CHOICE_OR_FILE:
            is_image = str(value).lower().endswith((".nii", ".nii.gz"))
            return None if is_image or value in self.choices else "give all, active or a .nii mask"
        if self.choices and value not in self.choices:
            return f"choose one of {', '.join(map(str, self.choices))}"
        if self.bounds is None or (self.default == AUTO and value == AUTO):
            return None
        low, high = self.bounds
        whole = isinstance(low, int)
        is_number = isinstance(value, int if whole else int | float) and not isinstance(value, bool)
        if is_number and math.isfinite(value) and low <= value <= high:
            return None
        alternative = ", or auto" if self.default == AUTO else ""
        return f"give a {'whole ' * whole}number from {low:.10g} to {high:.10g}{alternative}"


def setting(default: Any, text: str, metavar: str = "", **details: Any) -> Any:
    return field(default=default, metadata={"option": Option(default, text, metavar, **details)})


def number(text: str) -> int | float | str:
    """Parse a number. Other text is passed on, so that all bad values are refused together."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def flag(name: str) -> str:
    """Return an option's spelling on the command line."""
    return "--" + name.replace("_", "-")


def _normalised(value: Any, default: Any, is_number: bool = False) -> Any:
    """Give equal values one type, so that equal settings are recognised when a run is repeated."""
    if isinstance(default, tuple):
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(_normalised(x, None) if is_number else str(x) for x in items)
    if isinstance(value, list | tuple):  # only for an option that `repeats`
        return tuple(map(str, value)) if len(value) > 1 else next(map(str, value), None)
    if hasattr(value, "__fspath__"):
        return str(value)
    if hasattr(value, "item"):
        value = value.item()
    return float(value) if isinstance(default, float) and type(value) is int else value


@dataclass(frozen=True)
class Section:
    """Settings that belong together. Their values are checked when the section is made."""

    title: ClassVar[str]

    def __post_init__(self) -> None:
        problems = Problems()
        for name, option in self.declared().items():
            value = _normalised(getattr(self, name), option.default, bool(option.bounds))
            object.__setattr__(self, name, value)
            if fault := option.fault(value):
                problems.add(f"{flag(name)} is {value!r}: {fault}.")
        problems.raise_any()

    @classmethod
    def declared(cls) -> dict[str, Option]:
        """Return the section's options by name."""
        return {item.name: item.metadata["option"] for item in fields(cls)}

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        """Make the section from those `options` that belong to it. None stands for the default."""
        return cls(**{k: options[k] for k in cls.declared() if options.get(k) is not None})

    def options(self) -> dict[str, Any]:
        """Return the settings as JSON would hold them, without those that are unset."""
        values = asdict(self).items()
        return {k: list(v) if isinstance(v, tuple) else v for k, v in values if v is not None}
