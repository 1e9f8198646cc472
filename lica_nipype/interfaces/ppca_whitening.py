"""The interfaces that denoise each visit and reduce it to its principal components."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from lica_nipype.errors import InputError
from lica_nipype.inputs.ledger.excluded import ExclusionList
from lica_nipype.inputs.maps.networks import check_source, resolved
from lica_nipype.inputs.scans.runs import UNTOUCHED, plan_run
from lica_nipype.interfaces.base import StageInterface, StoringInputs, with_settings
from lica_nipype.interfaces.runs import RunInputs, RunInterface, optional_files
from lica_nipype.labels import LABEL
from lica_nipype.settings import Fitting, Outputs
from lica_nipype.stages.project import Projector, by_person
from lica_nipype.stages.reduce import RunInput, reduce_visit
from lica_nipype.store.fingerprint import key_of
from lica_nipype.store.operators import RunOperator
from lica_nipype.store.reductions import Storage, StoredReduction

_FOR_THE_FIT = "n_components", "networks", "voxel_scale", "map_scale", "write_variances"


@with_settings(*_FOR_THE_FIT, "exclude")
class _Inputs(RunInputs, StoringInputs):
    operator_files = optional_files(
        "from ConfoundRegression; without one, only the mean is removed"
    )
    subjects = InputMultiObject(traits.Str, desc="each file's person, if its name has no sub-")
    sessions = InputMultiObject(traits.Str, desc="each file's visit, if its name has no ses-")


@with_settings(*_FOR_THE_FIT, "smoothing", "surfaces", "write_denoised")
class _PlannedInputs(StoringInputs):
    visits = traits.Any(mandatory=True, nohash=True, desc="each visit's runs, from the plan")
    stored_files = traits.List(
        File(exists=True), desc="the person's visits that are reduced already"
    )


class _Outputs(TraitedSpec):
    reduced_files = traits.List(File(exists=True), desc="each visit's JSON record, for EMFit")
    components_files = traits.List(File(exists=True), desc="the components of each usable visit")


class ReduceVisits(StageInterface):
    """Reduce visits whose runs have been planned already, as those of `init_lica_wf` have."""

    input_spec: Any = _PlannedInputs
    output_spec = _Outputs

    def _visits(self) -> Iterable[Sequence[RunInput]]:
        return self.inputs.visits

    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        inputs, stored = self.inputs, []
        desc = Outputs(inputs.desc).desc  # which checks it
        fitting = resolved(Fitting.from_options({x: self._given(x) for x in _FOR_THE_FIT}))
        kept = fitting.stored_dimensions, fitting.voxel_scale
        storage = Storage(root, desc, *kept, inputs.write_denoised)
        for runs in self._visits():
            stored.append(reduce_visit(runs, self._smoothing(runs[0].bold), storage))
        if fitting.projects:
            earlier = [
                StoredReduction.open(Path(x)) for x in getattr(inputs, "stored_files", []) or []
            ]
            projector = Projector(fitting, root, desc, inputs.write_variances)
            check_source(projector.source, [visit.record for visit in stored], root, desc)
            for own in by_person([*earlier, *stored]):
                projector.project_person(own)
            projector.show([*earlier, *stored], root)
        return {
            "reduced_files": [visit.sidecar for visit in stored],
            "components_files": [visit.path("pca") for visit in stored if visit.record.n_stored],
        }


class PPCAWhitening(ReduceVisits, RunInterface):
    """Read each run once, denoise and smooth it, and store each visit's principal components.

    Runs of the same subject and session are reduced together. The eigenvalues are stored too.
    `EMFit` completes the whitening, because that needs the group's mask.

    Parameters
    ----------
    bold_files : list of path-like
        The runs of any number of visits.
    operator_files : list of path-like, optional
        Each run's operator, from `ConfoundRegression`. Without one, only the mean is removed.
    mask_files, sidecar_files : list of path-like, optional
        Each run's brain mask and JSON sidecar. The sidecar is read only if there is no operator.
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

    def _visits(self) -> Iterable[Sequence[RunInput]]:
        visits: dict[tuple[str, str | None], list[RunInput]] = {}
        paths = self._run_files(), self._paths("operator_files", ()), self._masks()
        labels = self._each("subjects"), self._each("sessions")
        for files, operator, mask, subject, session in zip(*paths, *labels, strict=True):
            bold = files.bold
            run = RunOperator.load(operator) if operator else plan_run(files, UNTOUCHED)
            if run.record.source != bold.name:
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
            if any(other.denoising.record.entities == entities for other in runs):
                entities["split"] = str(len(runs) + 1)
            run = replace(run, record=replace(run.record, entities=entities))
            runs.append(RunInput(bold, mask, run))
        return self._without_excluded(list(visits.values()))

    def _without_excluded(self, visits: list[list[RunInput]]) -> list[list[RunInput]]:
        if not (path := self._given("exclude")):
            return visits
        listed = ExclusionList(Path(path), (x.denoising.record.entities for v in visits for x in v))
        kept = (
            [x for x in v if listed.reason(x.denoising.record.entities) is None] for v in visits
        )
        return list(filter(None, kept))
