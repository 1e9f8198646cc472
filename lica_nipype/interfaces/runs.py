"""What the interfaces that take BOLD files share: lists with an item for each run."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, traits
from nipype.utils.misc import flatten

from lica_nipype.errors import InputError
from lica_nipype.images.cifti import is_series
from lica_nipype.inputs.scans.companions import find_sidecar
from lica_nipype.inputs.scans.runs import DETAILS, RunFiles
from lica_nipype.interfaces.base import ForVolumes, Inputs, StageInterface, with_settings
from lica_nipype.labels import is_regressed, parse_entities, plain_label
from lica_nipype.settings import Denoising
from lica_nipype.stages.denoise import Smoothing
from lica_nipype.store.keys import key_of
from lica_nipype.store.names import sidecar

_RUN_KEYS = ("sub", "ses", "task", "acq", "ce", "dir", "run")


def optional_files(desc: str) -> Any:
    """Return the trait of a list that has a file, or None, for each run."""
    desc = f"{desc}: one for each BOLD file, or None"
    return InputMultiObject(traits.Either(File(exists=True), None), desc=desc)


@with_settings("smoothing", "surfaces", "write_denoised")
class RunInputs(Inputs):
    bold_files = InputMultiObject(File(exists=True), mandatory=True, desc="preprocessed runs")
    confounds_files = optional_files("fMRIPrep's confounds, or XCP-D's motion")
    outliers_files = optional_files("XCP-D's tables of the volumes that it censored")
    mask_files = optional_files("brain masks, without which all voxels that vary are used")
    sidecar_files = optional_files("JSON with the RepetitionTime, if not the run's own sidecar")
    repetition_time = traits.Float(desc="seconds between volumes, in place of the sidecars'")
    run_details = traits.List(
        traits.Dict(traits.Enum(*DETAILS)),
        desc="for each run, what the command knows and its files do not say, as under --scans",
    )

    def get_hashval(self, hash_method: str | None = None) -> tuple[Any, str]:
        """Add the runs' names and the sidecars beside the files, which Nipype does not hash."""
        described, digest = super().get_hashval(hash_method)
        runs, tables = (  # A MapNode nests them.
            [Path(path).absolute() for path in flatten(own or []) if path]
            for own in (self.bold_files, self.confounds_files)
        )
        found = [] if self.run_details else list(map(find_sidecar, runs))
        beside = list(map(sidecar, runs + tables))
        return described, key_of(digest, [run.name for run in runs], found, beside)


class RunInterface(StageInterface):
    """An interface whose inputs extend `RunInputs`."""

    def _each(self, name: str) -> list[Any]:
        """Return an input that has one item for each BOLD file."""
        count = len(self._given("bold_files", []))
        items = list(self._given(name) or [None] * count)
        if len(items) != count:
            raise InputError(
                f"There are {count} bold_files but {len(items)} {name}. Give one for each."
            )
        return items

    def _paths(self, name: str, keys: Sequence[str] = _RUN_KEYS) -> list[Any]:
        """Return each run's file. A file whose name gives another run's `keys` is refused."""
        paths = [item and Path(item).absolute() for item in self._each(name)]
        for bold, path in zip(self._each("bold_files"), paths, strict=True):
            own, other = parse_entities(bold), parse_entities(path.name if path else "")
            for key in (x for x in keys if x in own and x in other and not self.inputs.run_details):
                if plain_label(key, own[key]) != plain_label(key, other[key]):
                    raise InputError(
                        f"{path} is for {key}-{other[key]}, but is paired with {bold}. Give "
                        f"{name} in the order of bold_files."
                    )
        return paths

    def _masks(self) -> list[Path | None]:
        """Return each run's mask. One mask may serve everybody, or all of a person's runs."""
        is_shared = len(masks := self._each("mask_files")) > 1 == len(set(masks))
        return self._paths("mask_files", () if is_shared else ("sub",))

    def _run_files(self) -> list[RunFiles]:
        """Return each run's files. Its sidecar is found as the command finds it."""
        kinds, found = ("bold", "confounds", "sidecar", "outliers"), []
        paths = zip(*(self._paths(f"{kind}_files") for kind in kinds), strict=True)
        for own, details in zip(paths, self._each("run_details"), strict=True):
            step = self._given("repetition_time")
            usual = {"repetition_time": step, "is_denoised": is_regressed(own[0].name)}
            run = RunFiles(*own, **usual | (details or {}))
            is_timed = run.sidecar or run.repetition_time is not None
            found.append(run if is_timed else replace(run, sidecar=find_sidecar(run.bold)))
        return found

    def _smoothing(self, bold: Path) -> Smoothing:
        """Return how a run is smoothed. CIFTI is not, unless the user gave `smoothing`."""
        fwhm = self.inputs.smoothing
        if is_series(bold) and isinstance(fwhm, ForVolumes):
            return Smoothing(0.0)
        surfaces = tuple(str(Path(path).absolute()) for path in self._given("surfaces", ()))
        return Smoothing(Denoising(smoothing=float(fwhm)).smoothing, surfaces)
