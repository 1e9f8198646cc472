"""The reduction of each visit to its principal components."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from lica_nipype.bids.entities import LABEL
from lica_nipype.bids.fingerprint import key_of
from lica_nipype.errors import InputError
from lica_nipype.interfaces.base import Step, StoringInputs, option, optional_files
from lica_nipype.stages.operators import UNTOUCHED, PreparedRun, RunFiles, prepare_run
from lica_nipype.stages.reducing import RunInput, Storage, reduce_visit


class _Inputs(StoringInputs):
    bold_files = InputMultiObject(
        File(exists=True), mandatory=True, desc="runs, of any number of visits"
    )
    operator_files = optional_files(
        "from ConfoundRegression; without one, only the mean is removed"
    )
    mask_files = optional_files("brain masks; without one, all voxels that vary")
    subjects = InputMultiObject(traits.Str, desc="each file's person, if its name has no sub-")
    sessions = InputMultiObject(traits.Str, desc="each file's visit, if its name has no ses-")
    n_components = option("n_components")
    smoothing = option("smoothing")
    write_denoised = option("write_denoised")


class _Outputs(TraitedSpec):
    reduced_files = traits.List(File(exists=True), desc="each visit's JSON record, for EMFit")
    components_files = traits.List(File(exists=True), desc="the components of each usable visit")


class PPCAWhitening(Step):
    """Read each run once, denoise it, and store each visit's principal components.

    Runs with the same subject and session are reduced together. The eigenvalues are stored with
    them; EMFit completes the whitening, which needs the group's mask.
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _visits(self) -> dict[tuple[str, str | None], list[RunInput]]:
        visits: dict[tuple[str, str | None], list[RunInput]] = {}
        files = self._paths("bold_files"), self._paths("operator_files"), self._masks()
        for bold, operator, mask, *labels in zip(
            *files, self._each("subjects"), self._each("sessions"), strict=True
        ):
            assert bold is not None
            run = PreparedRun.load(operator) if operator else prepare_run(RunFiles(bold), UNTOUCHED)
            if run.record.source != bold.name:
                raise InputError(
                    f"{operator} is for {run.record.source}, not {bold}. Give operators in the "
                    "runs' order."
                )
            given = {
                k: v.removeprefix(f"{k}-") for k, v in zip(("sub", "ses"), labels, strict=True) if v
            }
            if given:  # or a fit would be reused after its files were given to other people
                run = replace(run, key=key_of(run.key, given))
            merged = {"sub": "", "ses": ""} | run.record.entities | given
            entities = {key: label for key, label in merged.items() if label}
            if "sub" not in entities or not all(re.fullmatch(LABEL, x) for x in given.values()):
                raise InputError(
                    f"{bold} needs a subject. Name it sub-<label>_..., or give subjects and "
                    "sessions of letters and digits."
                )
            runs = visits.setdefault((entities["sub"], entities.get("ses")), [])
            if any(other.bold == bold for other in runs):
                raise InputError(f"{bold} is given twice. Give each run once.")
            if any(other.prepared.record.entities == entities for other in runs):
                entities["split"] = str(len(runs) + 1)
            runs.append(
                RunInput(bold, mask, replace(run, record=replace(run.record, entities=entities)))
            )
        return visits

    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        settings = self._settings()
        storage = Storage(
            root,
            settings.outputs.desc,
            settings.fitting.stored_dimensions,
            settings.outputs.write_denoised,
        )
        is_cifti = self.inputs.bold_files[0].endswith(".dtseries.nii")
        fwhm = 0.0 if is_cifti else settings.denoising.smoothing
        stored = [reduce_visit(runs, fwhm, storage) for runs in self._visits().values()]
        return {
            "reduced_files": [visit.sidecar for visit in stored],
            "components_files": [visit.path("pca") for visit in stored if visit.record.n_stored],
        }
