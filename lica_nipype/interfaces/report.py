"""The report, as a workflow's last step."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec

from lica_nipype.interfaces.base import Step, StoringInputs, option
from lica_nipype.stages.reporting import write_report


class _Inputs(StoringInputs):
    reference_maps = option("reference_maps")


class _Outputs(TraitedSpec):
    report_file = File(exists=True, desc="the HTML report")


class Report(Step):
    """Build the report of the finished analysis in `output_dir`."""

    input_spec = _Inputs
    output_spec = _Outputs

    def _work(self, root: Path, folder: Path) -> dict[str, Any]:
        report = write_report(
            root, self.inputs.desc, self._given("reference_maps"), self.inputs.num_threads
        )
        return {"report_file": report}
