"""The interface that denoises each visit and reduces it to its principal components."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from lica_nipype.errors import InputError
from lica_nipype.images.cifti import is_series
from lica_nipype.inputs.ledger.excluded import ExclusionList
from lica_nipype.inputs.maps.networks import check_source, resolved
from lica_nipype.inputs.scans.runs import UNTOUCHED, plan_run
from lica_nipype.interfaces.base import StoringInputs, with_settings
from lica_nipype.interfaces.runs import RunInputs, RunInterface, optional_files
from lica_nipype.labels import LABEL
from lica_nipype.settings import Fitting
from lica_nipype.stages.denoise import RunInput
from lica_nipype.stages.project import Projector, by_person
from lica_nipype.stages.reduce import reduce_visit
from lica_nipype.stages.sizing import runs_budget
from lica_nipype.store.keys import key_of
from lica_nipype.store.operators import PlannedRun
from lica_nipype.store.reductions import Storage, StoredReduction
from lica_nipype.store.stack import Scratch

_FOR_THE_FIT = "n_components", "networks", "voxel_scale", "map_scale", "write_variances"


@with_settings(*_FOR_THE_FIT, "exclude", "mask")
class _Inputs(RunInputs, StoringInputs):
    bold_files = InputMultiObject(File(exists=True), desc="preprocessed or denoised runs")
    mean_files = optional_files("the mean images of runs that have lost theirs")
    stored_files = traits.List(
        File(exists=True), desc="with `networks`, the same people's visits that are reduced already"
    )
    operator_files = optional_files(
        "from ConfoundRegression; without one, only the mean is removed"
    )
    subjects = InputMultiObject(traits.Str, desc="each file's person, if its name has no sub-")
    sessions = InputMultiObject(traits.Str, desc="each file's visit, if its name has no ses-")
    memory_gb = traits.Float(nohash=True, desc="the memory allowed; a long visit waits on disk")


class _Outputs(TraitedSpec):
    reduced_files = traits.List(File(exists=True), desc="each visit's JSON record, for EMFit")
    components_files = traits.List(File(exists=True), desc="the components of each usable visit")


class PPCAWhitening(RunInterface):
    """Read each run once, denoise and smooth it, and store each visit's principal components.

    Runs of the same subject and session are reduced together. The eigenvalues are stored too.
    `EMFit` completes the whitening, because that needs the group's mask.

    Parameters
    ----------
    bold_files : list of path-like
        The runs of any number of visits.
    operator_files : list of path-like, optional
        Each run's operator, from `ConfoundRegression`. Without one, only the mean is removed.
    mask_files, mean_files : list of path-like, optional
        Each run's brain mask and, if denoising has removed it, its mean image.
    sidecar_files, confounds_files, outliers_files : list of path-like, optional
        Read only if there is no operator: for the repetition time, to record motion, and to censor.
    subjects, sessions : list of str, optional
        Each run's person and visit, if its name does not give them.
    n_components : int or "auto"
        The number of networks that `EMFit` will be asked for.
    voxel_scale : {"noise", "none"}
        Whether voxels are put on one scale. `EMFit` follows what was chosen here.
    networks : path-like, optional
        As `EMFit` will be given. Visits are projected on a finished analysis's networks here.
    output_dir : path-like, optional
        The derivatives folder. By default the files stay in the node's folder.
    **inputs
        `smoothing`, `write_denoised`, `desc` and the others that `help()` lists.

    Returns
    -------
    reduced_files : list of str
        Each visit's JSON record, for `EMFit`.
    components_files : list of str
        The image of each usable visit's principal components.

    Examples
    --------
    >>> run = PPCAWhitening(bold_files=bold_files[:2], n_components=3, output_dir="out").run()
    >>> len(run.outputs.reduced_files)
    2
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        outputs = self._labelled()
        fitting = resolved(Fitting.from_options({x: self._given(x) for x in _FOR_THE_FIT}))
        kept = fitting.stored_dimensions, fitting.voxel_scale
        storage = Storage(root, outputs.desc, *kept, self.inputs.write_denoised)
        earlier = [StoredReduction.open(Path(x)) for x in self._given("stored_files", [])]
        if not (earlier or self.inputs.bold_files):
            raise InputError("PPCAWhitening has no runs. Give bold_files.")
        scratch = Scratch(folder, runs_budget(self._given("memory_gb")))
        stored = [
            reduce_visit(runs, self._smoothing(runs[0].bold), storage, scratch)
            for runs in self._visits()
        ]
        if projector := Projector.of(fitting, root, outputs):
            check_source(projector.source, [visit.record for visit in stored], root, outputs.desc)
            for own in by_person([*earlier, *stored]):
                projector.project_person(own)
            projector.show([*earlier, *stored], root)
        return {
            "reduced_files": [visit.sidecar for visit in stored],
            "components_files": [visit.path("pca") for visit in stored if visit.record.n_stored],
        }

    def _visits(self) -> list[list[RunInput]]:
        visits: dict[tuple[str, str | None], list[RunInput]] = {}
        paths = self._run_files(), self._paths("operator_files", ()), self._masks()
        labels = self._paths("mean_files"), self._each("subjects"), self._each("sessions")
        for files, operator, mask, mean, subject, session in zip(*paths, *labels, strict=True):
            bold = files.bold
            run = PlannedRun.load(operator) if operator else plan_run(files, UNTOUCHED)
            if run.record.source != files.source:
                raise InputError(
                    f"{operator} is for {run.record.source}, not {bold}. Give operators in the "
                    "runs' order."
                )
            given = {
                k: v.removeprefix(f"{k}-") for k, v in (("sub", subject), ("ses", session)) if v
            }
            if given:  # Otherwise a fit would be reused after its files were given to other people.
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
            if any(other.plan.record.entities == entities for other in runs):
                entities["split"] = str(len(runs) + 1)
            run = replace(run, record=replace(run.record, entities=entities))
            if not (mask or is_series(bold)) and (shared := self._given("mask")):
                mask = Path(shared).absolute()
            runs.append(RunInput(bold, mask, run, mean))
        return self._without_excluded(list(visits.values()))

    def _without_excluded(self, visits: list[list[RunInput]]) -> list[list[RunInput]]:
        if not (path := self._given("exclude")):
            return visits
        listed = ExclusionList(Path(path), (x.plan.record.entities for v in visits for x in v))
        kept = ([x for x in v if listed.reason(x.plan.record.entities) is None] for v in visits)
        return list(filter(None, kept))
