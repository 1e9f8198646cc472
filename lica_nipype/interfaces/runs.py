"""What the interfaces that take BOLD files share: lists with an item for each run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, traits
from nipype.utils.misc import flatten

from lica_nipype.errors import InputError
from lica_nipype.inputs.scans.companions import find_sidecar
from lica_nipype.inputs.scans.runs import RunFiles
from lica_nipype.interfaces.base import Inputs, StageInterface, with_settings
from lica_nipype.labels import parse_entities, plain_label
from lica_nipype.store.fingerprint import fingerprint, key_of

_RUN_KEYS = ("sub", "ses", "task", "acq", "ce", "dir", "run")


def optional_files(desc: str) -> Any:
    """Return the trait of a list that has a file, or None, for each run."""
    desc = f"{desc}: one for each BOLD file, or None"
    return InputMultiObject(traits.Either(File(exists=True), None), desc=desc)


@with_settings("smoothing", "surfaces", "write_denoised")
class RunInputs(Inputs):
    bold_files = InputMultiObject(File(exists=True), mandatory=True, desc="preprocessed runs")
    mask_files = optional_files("brain masks, without which all voxels that vary are used")
    sidecar_files = optional_files("JSON with the RepetitionTime, if not the run's own sidecar")
    repetition_time = traits.Float(desc="seconds between volumes, in place of the sidecars'")

    def get_hashval(self, hash_method: str | None = None) -> tuple[Any, str]:
        """Add the runs' names and the sidecars found beside them, which Nipype does not hash."""
        described, digest = super().get_hashval(hash_method)
        runs = [Path(path) for path in flatten(self.bold_files or [])]  # A MapNode nests them.
        is_given = self.sidecar_files and all(flatten(self.sidecar_files))
        found = [] if is_given else [fingerprint(find_sidecar(run.absolute())) for run in runs]
        return described, key_of(digest, [run.name for run in runs], found)


class RunInterface(StageInterface):
    """An interface whose inputs extend `RunInputs`."""

    def _each(self, name: str) -> list[Any]:
        """Return an input that has one item for each BOLD file."""
        count = len(self.inputs.bold_files)
        items = list(self._given(name) or [None] * count)
        if len(items) != count:
            raise InputError(
                f"There are {count} bold_files but {len(items)} {name}. Give one for each."
            )
        return items

    def _paths(self, name: str, keys: Sequence[str] = _RUN_KEYS) -> list[Any]:
        """Return each run's file. A file whose name gives another run's `keys` is refused."""
        paths = [item and Path(item).absolute() for item in self._each(name)]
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
        """Return each run's mask. One mask may serve everybody, or all of a person's runs."""
        is_shared = len(self.inputs.bold_files) > 1 == len(set(self._each("mask_files")))
        return self._paths("mask_files", () if is_shared else ("sub",))

    def _run_files(self) -> list[RunFiles]:
        """Return each run's image with its sidecar, which is found as the command finds it."""
        step = self._given("repetition_time")
        pairs = zip(self._paths("bold_files"), self._paths("sidecar_files"), strict=True)
        return [RunFiles(bold, None, own or find_sidecar(bold), step) for bold, own in pairs]
