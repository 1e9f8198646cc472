"""The interface that fits the networks."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from lica_nipype.errors import InputError
from lica_nipype.interfaces.base import DesignInputs, StageInterface, with_settings
from lica_nipype.settings import Fitting, Modelling, Sample
from lica_nipype.stages.fit import FitRequest, fit_study
from lica_nipype.stages.sizing import stack_budget
from lica_nipype.store import drafts
from lica_nipype.store.reductions import StoredReduction
from lica_nipype.store.stack import Scratch


@with_settings(Fitting, Sample)
class _Inputs(DesignInputs):
    reduced_files = traits.List(
        traits.Either(File(exists=True), traits.List(File(exists=True))),
        mandatory=True,
        desc="from PPCAWhitening; lists of lists, as a MapNode gives them, are flattened",
    )
    visit_keys = traits.List(traits.Str, desc="if given, a visit with another Key is refused")
    memory_gb = traits.Float(nohash=True, desc="the memory allowed; a larger study stays on disk")


class _Outputs(TraitedSpec):
    model_file = File(exists=True, desc="the fit, for Inference")
    components_file = File(exists=True, desc="provisional population maps")
    mask_file = File(exists=True, desc="the analysis mask")
    visit_maps_files = traits.List(File(exists=True), desc="each visit's maps")
    mixing_files = traits.List(File(exists=True), desc="each run's time courses")
    n_components = traits.Int(desc="the number of networks fitted")


class EMFit(StageInterface):
    """Choose the analysis mask, whiten the reduced visits, and estimate the networks.

    A fit of the same inputs that `output_dir` already holds is reused. The files of a new fit
    stay in a hidden folder until `Inference` writes the analysis.

    Parameters
    ----------
    reduced_files : list of path-like
        The visits' records, from `PPCAWhitening`.
    output_dir : path-like, optional
        The derivatives folder. By default the files stay in the node's folder.
    **inputs
        The command's fitting options, `networks` among them, `mask` and `max_excluded`; `help()`
        lists them all. Only the methods exact-em and subspace-em read the design.

    Returns
    -------
    model_file : str
        The fit, for `Inference`.
    components_file, mask_file : str
        Provisional population maps, and the analysis mask.
    visit_maps_files, mixing_files : list of str
        Each visit's maps, and each run's time courses.
    n_components : int
        The number of networks.

    Examples
    --------
    >>> fit = EMFit(reduced_files=reduced_files, n_components=3, n_restarts=2).run()
    >>> fit.outputs.n_components
    3
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        sections = self._section(Fitting), self._section(Sample), self._section(Modelling)
        request = FitRequest(*sections, self._tables(), self._labelled())
        nested = [item if isinstance(item, list) else [item] for item in self.inputs.reduced_files]
        visits = [StoredReduction.open(Path(path).absolute()) for paths in nested for path in paths]
        expected = set(self._given("visit_keys", []))
        for visit in visits:
            if expected and visit.record.key not in expected:
                raise InputError(
                    f"{visit.sidecar} is not of this analysis's inputs and denoising: an input "
                    "changed during the run, or another run replaced the file. Run again, with a "
                    "--desc for each kind of denoising."
                )
        scratch = Scratch(folder, stack_budget(self._given("memory_gb")))
        with drafts.sole_use(root, request.outputs.desc):
            stored = fit_study(visits, request, root, scratch)
        names, fitted = stored.names, stored.record.visits
        return {
            "model_file": names.group("model"),
            "components_file": names.group("components"),
            "mask_file": stored.mask_file,
            "visit_maps_files": [names.source("visit_maps", visit["entities"]) for visit in fitted],
            "mixing_files": [
                names.source("mixing", run) for visit in fitted for run in visit["runs"]
            ],
            "n_components": stored.record.n_components,
        }
