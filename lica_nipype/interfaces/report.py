"""The interface that builds the report."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec

from lica_nipype.interfaces.base import StageInterface, StoringInputs, with_settings
from lica_nipype.stages.report import write_report


@with_settings("reference_maps")
class _Inputs(StoringInputs):
    """The report's inputs are all settings."""


class _Outputs(TraitedSpec):
    report_file = File(exists=True, desc="the HTML report")


class Report(StageInterface):
    """Build the report of the finished analysis in `output_dir`."""

    input_spec = _Inputs
    output_spec = _Outputs

    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        return {"report_file": write_report(root, self.inputs.desc, self._given("reference_maps"))}
