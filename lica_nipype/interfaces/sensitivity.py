"""The interface that follows an analysis's findings into its variants."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from lica_nipype.interfaces.base import DesignInputs, StageInterface
from lica_nipype.stages.sensitivity import write_sensitivity


class _Inputs(DesignInputs):
    variants = traits.Any(nohash=True, desc="the variants, as `lica_nipype.variants` makes them")
    model_files = traits.List(File(exists=True), mandatory=True, desc="their fits, from EMFit")
    table_files = traits.List(File(exists=True), desc="the analysis's other tables")


class _Outputs(TraitedSpec):
    output_dir = Directory(exists=True, desc="the derivatives folder")
    table_files = traits.List(File(exists=True), desc="every table of the group")


class Sensitivity(StageInterface):
    """Add the table of --vary to the finished analysis in `output_dir`."""

    input_spec = _Inputs
    output_spec = _Outputs

    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        fits = zip(self.inputs.variants, map(Path, self.inputs.model_files), strict=True)
        table = write_sensitivity(root, self.inputs.desc, fits, self._tables())
        return {"output_dir": root, "table_files": [*self._given("table_files", []), table]}
