"""A run's planned denoising, and the file in which it goes from one interface to the next."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

from lica_nipype.arrays import BoolArray
from lica_nipype.denoise.operator import Nuisance, TemporalOperator, effective_frames
from lica_nipype.errors import InputError
from lica_nipype.store import upgrades
from lica_nipype.store.arrays import read_arrays, write_arrays
from lica_nipype.store.reductions import RunRecord
from lica_nipype.store.versions import FORMAT_VERSION, check_version


@dataclass(frozen=True)
class PlannedRun:
    """All that denoising needs to know of a run beside its image."""

    key: str
    """A hash of the files that were read for it, the settings and lica-nipype's version."""
    record: RunRecord
    options: dict[str, Any]
    warnings: list[str]
    nuisance: Nuisance
    present: BoolArray
    """For each acquired frame, whether the image still has it. XCP-D can remove censored ones."""

    @property
    def band(self) -> tuple[float, float]:
        return self.options["lower_bpf"], self.options["upper_bpf"]

    def build(self) -> tuple[RunRecord, TemporalOperator]:
        """Build the temporal operator, and complete the record with what it shows."""
        record, operator = self.record, self.nuisance.operator()
        record = replace(record, band_share=record.band_share * operator.band_share)
        if operator.kept.any():
            frames = effective_frames(operator, record.repetition_time, self.band)
            record = replace(record, effective_frames=frames)
        return record, replace(operator, kept=operator.kept[self.present])

    def save(self, path: Path) -> None:
        about = {name: getattr(self, name) for name in ("key", "options", "warnings")}
        about |= {"record": asdict(self.record), "FormatVersion": FORMAT_VERSION}
        write_arrays(path, about=json.dumps(about), present=self.present, **vars(self.nuisance))

    @classmethod
    def load(cls, path: Path) -> Self:
        arrays = read_arrays(path)
        if "about" not in arrays:
            raise InputError(f"{path} is not an operator. Give what ConfoundRegression wrote.")
        check_version(about := json.loads(str(arrays["about"])), path)
        own, record = upgrades.operator(arrays), RunRecord(**about["record"])
        timing = record.repetition_time, tuple(own["band"]), int(own["n_dummy"])
        nuisance = Nuisance(own["kept"], own["regressors"], *timing, own.get("spared", ()))
        return cls(
            about["key"], record, about["options"], about["warnings"], nuisance, own["present"]
        )
