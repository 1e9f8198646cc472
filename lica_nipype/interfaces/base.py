"""What the interfaces share: inputs that are made from the settings, and a limit on threads."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    File,
    InputMultiObject,
    SimpleInterface,
    Undefined,
    isdefined,
    traits,
)

from lica_nipype import __version__
from lica_nipype.arrays import threads
from lica_nipype.declarations import AUTO, CHOICE_OR_FILE, NETWORKS, SURFACES, Option, Section
from lica_nipype.errors import collect_warnings, explained
from lica_nipype.inputs.ledger.entries import Entry, Inventory, with_labels
from lica_nipype.inputs.tables.joining import TableSources
from lica_nipype.settings import SETTINGS, Modelling, Outputs

Kind = TypeVar("Kind", bound=Section)


class ForVolumes(float):
    """The default smoothing, which can be told from the same number that a user gave."""


def _trait(option: Option) -> Any:
    """Return a setting's trait, with the type, default and help that the command gives it."""
    default, desc = option.default, option.help
    if option.repeats:
        return traits.Either(
            File(exists=True), traits.List(File(exists=True)), default=Undefined, desc=desc
        )
    if option.metavar == NETWORKS:
        either = Directory(exists=True, resolve=True), File(exists=True, resolve=True)
        return traits.Either(*either, default=Undefined, desc=desc)
    if option.metavar == SURFACES:
        return traits.List(File(exists=True, resolve=True), minlen=2, maxlen=2, desc=desc)
    if option.metavar == CHOICE_OR_FILE:
        either = traits.Enum(*option.choices), File(exists=True, resolve=True)
        return traits.Either(*either, default=default, usedefault=True, desc=desc)
    if option is SETTINGS["smoothing"]:
        kinds = traits.Instance(ForVolumes), traits.Float
        return traits.Either(*kinds, default=ForVolumes(default), usedefault=True, desc=desc)
    if option.metavar == "FILE":
        return File(exists=True, desc=desc)
    if default is None:
        return traits.Str(desc=desc)
    if isinstance(default, tuple):
        return InputMultiObject(traits.Either(traits.Str, traits.Int), desc=desc)
    if option.choices:
        return traits.Enum(*dict.fromkeys([default, *option.choices]), usedefault=True, desc=desc)
    if default == AUTO:
        return traits.Either(
            traits.Enum(AUTO), traits.Int, default=AUTO, usedefault=True, desc=desc
        )
    kind = {bool: traits.Bool, int: traits.Int, float: traits.Float, str: traits.Str}[type(default)]
    return kind(default, usedefault=True, desc=desc)


def with_settings(*wanted: type[Section] | str) -> Callable[[Any], Any]:
    """Decorate an input specification with traits for whole sections or for single settings."""

    def add(spec: Any) -> Any:
        for each in wanted:
            for name in [each] if isinstance(each, str) else each.declared():
                if name not in spec.class_trait_names():
                    spec.add_class_trait(name, _trait(SETTINGS[name]))
        return spec

    return add


class Inputs(BaseInterfaceInputSpec):
    num_threads = traits.Int(
        1, usedefault=True, nohash=True, desc="threads, which change no result"
    )
    release = traits.Str(
        __version__, usedefault=True, desc="keeps Nipype from reusing another release's work"
    )

    def _shares_folders(self) -> bool:
        names = "output_dir", "table_roots", "networks", "check_images", "rois"
        return any(getattr(self, name, None) for name in names)

    def get_hashval(self, hash_method: str | None = None) -> tuple[Any, str]:
        """Never match the cache if a folder is shared, even one that a connection gives.

        Nipype looks at `always_run` before it fetches a node's connected inputs.
        """
        described, digest = super().get_hashval(hash_method)
        if isinstance(getattr(self, "smoothing", None), ForVolumes):
            digest = digest[::-1]
        return described, uuid.uuid4().hex if self._shares_folders() else digest


@with_settings("desc")
class StoringInputs(Inputs):
    output_dir = Directory(resolve=True, desc="the derivatives folder; by default the node's own")


@with_settings(
    Modelling, "covariates", "id_column", "session_column", "session_label", "write_variances"
)
class DesignInputs(StoringInputs):
    table_roots = InputMultiObject(
        Directory(exists=True), desc="folders to search for participants.tsv and sessions tables"
    )
    inventory = traits.Any(
        nohash=True, desc="what the command found among the inputs, for the ledger"
    )


class StageInterface(SimpleInterface, ABC):
    """Runs one stage. Subclasses implement `_work`, which returns the outputs."""

    @property
    def always_run(self) -> bool:
        """Whether the stage judges reuse itself. Nipype cannot see a shared folder change."""
        return self.inputs._shares_folders()

    def _given(self, name: str, default: Any = None) -> Any:
        value = getattr(self.inputs, name)
        return value if value is not None and isdefined(value) else default

    def _section(self, kind: type[Kind]) -> Kind:
        """Return a section of settings. One without a trait is an error, and not a default."""
        return kind.from_options({name: self._given(name) for name in kind.declared()})

    def _labelled(self) -> Outputs:
        return Outputs(self.inputs.desc, write_variances=self.inputs.write_variances)

    def _tables(self) -> TableSources:
        roots, sessions = (
            list(map(str, self._given(x, []))) for x in ("table_roots", "session_label")
        )
        columns = self._given("id_column"), self._given("session_column")
        given = self._given("covariates")
        files = [
            str(Path(x).absolute()) for x in ([given] if isinstance(given, str) else given or [])
        ]
        tables = TableSources(
            roots, files[0] if len(files) == 1 else files or None, sessions, *columns
        )
        return with_labels(tables, self._inventory())

    def _inventory(self) -> Sequence[Entry]:
        return self._given("inventory", Inventory()).entries

    def _run_interface(self, runtime: Any) -> Any:
        folder = Path(runtime.cwd)
        root = Path(getattr(self.inputs, "output_dir", None) or _own_root(folder)).absolute()
        with explained(root, folder), threads(self.inputs.num_threads), collect_warnings():
            outputs = self._work(root, folder)
        self._results.update({name: _as_text(value) for name, value in outputs.items()})
        return runtime

    @abstractmethod
    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        """Run the stage. Outputs go under `root`, and temporary files in the node's `folder`."""


def _own_root(folder: Path) -> Path:
    """Return a node's output folder. Nipype's clean-up spares only what lies under `_nipype`."""
    return folder / "_nipype" / "lica" if (folder / "_node.pklz").exists() else folder


def _as_text(value: Any) -> Any:
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return str(value) if isinstance(value, Path) else value
