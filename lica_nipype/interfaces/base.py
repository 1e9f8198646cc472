"""What the interfaces share: inputs that mirror the settings, and thread limits."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    File,
    InputMultiObject,
    SimpleInterface,
    isdefined,
    traits,
)

from lica_nipype import __version__
from lica_nipype.arrays import threads
from lica_nipype.bids.entities import parse_entities, plain_label
from lica_nipype.bids.study_design import Tables
from lica_nipype.errors import InputError, collect_warnings
from lica_nipype.option_help import HELP
from lica_nipype.settings import AUTO, CHOICES, DEFAULTS, Settings

_FILES = ("covariates", "mask", "reference_maps")
_RUN_KEYS = ("sub", "ses", "task", "acq", "ce", "dir", "run")


def option(name: str) -> Any:
    """The trait of a setting, with the command line's type, default and help."""
    default, desc = DEFAULTS[name], HELP[name]
    if name in _FILES:
        return File(exists=True, desc=desc)
    if default is None:
        return traits.Str(desc=desc)
    if isinstance(default, tuple):
        return InputMultiObject(traits.Either(traits.Str, traits.Int), desc=desc)
    if name in CHOICES:
        others = (choice for choice in CHOICES[name] if choice != default)
        return traits.Enum(default, *others, usedefault=True, desc=desc)
    if default == AUTO:
        return traits.Either(
            traits.Enum(AUTO), traits.Int, default=AUTO, usedefault=True, desc=desc
        )
    kind = {bool: traits.Bool, int: traits.Int, float: traits.Float, str: traits.Str}[type(default)]
    return kind(default, usedefault=True, desc=desc)


def optional_files(desc: str) -> Any:
    return InputMultiObject(
        traits.Either(File(exists=True), None), desc=f"{desc}: one for each BOLD file, or None"
    )


class Inputs(BaseInterfaceInputSpec):
    num_threads = traits.Int(
        1, usedefault=True, nohash=True, desc="threads; results do not depend on it"
    )
    release = traits.Str(
        __version__, usedefault=True, desc="keeps Nipype from reusing another release's work"
    )


class StoringInputs(Inputs):
    output_dir = Directory(resolve=True, desc="the derivatives folder; by default the node's own")
    desc = option("desc")


class DesignInputs(StoringInputs):
    covariates = option("covariates")
    table_roots = InputMultiObject(
        Directory(exists=True), desc="folders to search for participants.tsv and sessions tables"
    )
    session_label = InputMultiObject(traits.Str, desc="the order of the visits")
    formula = option("formula")
    constant_terms = option("constant_terms")
    time = option("time")
    write_variances = option("write_variances")
    random_seed = option("random_seed")


class Step(SimpleInterface, ABC):
    """Subclasses implement `_work`, which returns the outputs."""

    @property
    def always_run(self) -> bool:
        """Nipype's cache cannot see a shared folder change, so such a step judges reuse itself."""
        return bool(self._given("output_dir") or self._given("table_roots"))

    def _given(self, name: str, default: Any = None) -> Any:
        value = getattr(self.inputs, name, None)
        return value if value is not None and isdefined(value) else default

    def _settings(self, others: dict[str, Any] | None = None) -> Settings:
        names = self.inputs.copyable_trait_names()
        own = {name: self._given(name) for name in DEFAULTS if name in names}
        return Settings.from_options((others or {}) | own)

    def _tables(self) -> Tables:
        return Tables(
            list(self._given("table_roots", [])),
            self._given("covariates"),
            list(self._given("session_label", [])),
        )

    def _each(self, name: str) -> list[Any]:
        """An input with one item for each BOLD file."""
        count = len(self.inputs.bold_files)
        items = list(self._given(name) or [None] * count)
        if len(items) != count:
            raise InputError(
                f"There are {count} bold_files but {len(items)} {name}. Give one for each."
            )
        return items

    def _paths(self, name: str) -> list[Path | None]:
        return [item and Path(item).absolute() for item in self._each(name)]

    def _companions(self, name: str, keys: Sequence[str] = _RUN_KEYS) -> list[Path | None]:
        """Files whose names, where they have `keys`, agree with their BOLD file's."""
        paths = self._paths(name)
        for bold, path in zip(self.inputs.bold_files, paths, strict=True):
            own, other = parse_entities(bold), parse_entities(path.name if path else "")
            for key in (key for key in keys if key in own and key in other):
                if plain_label(key, own[key]) != plain_label(key, other[key]):
                    raise InputError(
                        f"{path} is for {key}-{other[key]}, but is paired with {bold}. Give "
                        f"{name} in the order of bold_files."
                    )
        return paths

    def _masks(self) -> list[Path | None]:
        """One mask may serve everybody, or all of a person's runs."""
        is_shared = len(self.inputs.bold_files) > 1 == len(set(self._each("mask_files")))
        return self._companions("mask_files", () if is_shared else ("sub",))

    def _run_interface(self, runtime: Any) -> Any:
        folder = Path(runtime.cwd)
        root = Path(self._given("output_dir") or _own_root(folder)).absolute()
        try:
            with threads(self.inputs.num_threads), collect_warnings():
                outputs = self._work(root, folder)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            where = error.filename or " or ".join(map(str, dict.fromkeys([root, folder])))
            raise OSError(error.errno, f"{error.strerror} for {where}. Make room there.") from error
        self._results.update({name: _as_text(value) for name, value in outputs.items()})
        return runtime

    @abstractmethod
    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        """Outputs belong under `root`; `folder` is the node's own."""


def _own_root(folder: Path) -> Path:
    """Nipype deletes a node's files that no connected output names, except under `_nipype`."""
    return folder / "_nipype" / "lica" if (folder / "_node.pklz").exists() else folder


def _as_text(value: Any) -> Any:
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return str(value) if isinstance(value, Path) else value
