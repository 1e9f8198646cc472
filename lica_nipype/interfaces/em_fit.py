"""The group fit."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from lica_nipype.bids import staging
from lica_nipype.bids.reduced import Reduced
from lica_nipype.bids.stack import Scratch
from lica_nipype.errors import InputError
from lica_nipype.interfaces.base import DesignInputs, Step, option
from lica_nipype.stages.fitting import fit_study
from lica_nipype.stages.sizing import stack_budget


class _Inputs(DesignInputs):
    reduced_files = traits.List(
        traits.Either(File(exists=True), traits.List(File(exists=True))),
        mandatory=True,
        desc="from PPCAWhitening; lists of lists, as a MapNode gives them, are flattened",
    )
    visit_keys = traits.List(traits.Str, desc="if given, a visit with another Key is refused")
    mask = option("mask")
    max_excluded = option("max_excluded")
    n_components = option("n_components")
    method = option("method")
    map_scale = option("map_scale")
    n_states = option("n_states")
    n_restarts = option("n_restarts")
    max_iter = option("max_iter")
    memory_gb = traits.Float(
        nohash=True, desc="the memory allowed; larger studies stream from disk"
    )


class _Outputs(TraitedSpec):
    model_file = File(exists=True, desc="the fit, for Inference")
    components_file = File(
        exists=True, desc="provisional population maps; Inference's are for baseline"
    )
    mask_file = File(exists=True, desc="the analysis mask")
    visit_maps_files = traits.List(File(exists=True), desc="each visit's maps")
    mixing_files = traits.List(File(exists=True), desc="each run's time courses")
    n_components = traits.Int(desc="the number of networks fitted")


class EMFit(Step):
    """Mask, whiten and decompose the reduced visits.

    Only exact-em and subspace-em read the covariates and the formula. A fit of the same inputs
    that `output_dir` already holds is reused.
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        settings = self._settings()
        nested = [item if isinstance(item, list) else [item] for item in self.inputs.reduced_files]
        visits = [Reduced.open(Path(path).absolute()) for paths in nested for path in paths]
        expected = set(self._given("visit_keys", []))
        for visit in visits:
            if expected and visit.record.key not in expected:
                raise InputError(
                    f"{visit.sidecar} is not of this analysis's inputs and denoising: an input "
                    "changed during the run, or another run replaced the file. Run again, with a "
                    "--desc for each kind of denoising."
                )
        scratch = Scratch(folder, stack_budget(self._given("memory_gb")))
        with staging.sole_use(root, self.inputs.desc):
            stored = fit_study(visits, settings, self._tables(), root, scratch)
        names, fitted = stored.names, stored.record.visits
        return {
            "model_file": names.group("model"),
            "components_file": names.group("components"),
            "mask_file": names.group("mask"),
            "visit_maps_files": [names.source("visit_maps", visit["entities"]) for visit in fitted],
            "mixing_files": [
                names.source("mixing", run) for visit in fitted for run in visit["runs"]
            ],
            "n_components": stored.record.n_components,
        }
