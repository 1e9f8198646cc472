"""Tests, and the finished derivatives."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from lica_nipype.bids import staging
from lica_nipype.bids.derivative import check_desc, check_ours, describe
from lica_nipype.bids.fitted import StoredFit
from lica_nipype.bids.names import analysis_files
from lica_nipype.interfaces.base import DesignInputs, Step, option
from lica_nipype.stages.inference import analyse


class _Inputs(DesignInputs):
    model_file = File(exists=True, mandatory=True, desc="from EMFit")
    contrast = option("contrast")
    omnibus = option("omnibus")
    predict = option("predict")
    variance = option("variance")
    n_permutations = option("n_permutations")
    fwe_method = option("fwe_method")
    cluster_threshold = option("cluster_threshold")
    test_components = option("test_components")
    test_region = option("test_region")
    keep_fit = traits.Bool(
        True, usedefault=True, desc="leave EMFit's own outputs in place for other nodes to read"
    )
    warnings = traits.List(traits.Str, desc="earlier warnings, to record with the analysis's own")
    provenance = traits.Dict(desc="settings of earlier steps, to record with the analysis's own")


class _Outputs(TraitedSpec):
    output_dir = Directory(exists=True, desc="the derivatives folder, which load_results opens")
    decomposition_file = File(exists=True, desc="how the networks were estimated and tested")
    components_file = File(exists=True, desc="population maps")
    mask_file = File(exists=True, desc="the analysis mask")
    statmap_files = traits.List(File(exists=True), desc="every statistical map")
    table_files = traits.List(File(exists=True), desc="every table of the group")


class Inference(Step):
    """Test contrasts on a fit, and write the whole analysis as BIDS derivatives.

    An earlier analysis of the same `desc` in `output_dir` is replaced once the new one is whole.
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        source = StoredFit.open(Path(self.inputs.model_file).absolute())
        settings = self._settings(self._given("provenance", {}))
        desc, entities = settings.outputs.desc, source.record.entities
        check_ours(root)
        with staging.sole_use(root, desc):
            check_desc(root, desc, entities)
            staged = analyse(source, settings, self._tables(), root, self._given("warnings", []))
            files = sorted(
                root / path.relative_to(staged.root) for path in analysis_files(staged.root, desc)
            )
            describe(root, None)
            staging.publish(staged, root)
            staging.clear(root, desc, keep=source.root if self.inputs.keep_fit else None)
        names = staged.under(root)
        files = [path for path in files if path.name.startswith("tpl-") and path.suffix != ".json"]
        return {
            "output_dir": root,
            "decomposition_file": names.group("decomposition"),
            "components_file": names.group("components"),
            "mask_file": names.group("mask"),
            "statmap_files": [path for path in files if "_statmap." in path.name],
            "table_files": [path for path in files if path.suffix == ".tsv"],
        }
