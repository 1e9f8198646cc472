"""One person's runs to their reduced visits."""

from pathlib import Path
from typing import Any

from nipype import Workflow

from lica_nipype.bids.derivative import check_ours
from lica_nipype.interfaces import ConfoundRegression, PPCAWhitening
from lica_nipype.settings import Settings
from lica_nipype.stages.sizing import Needs, Size
from lica_nipype.workflows.nodes import PathLike, ports, settings_from, step

_TYPICAL_VOLUMES = [600] * 3


def init_participant_wf(
    *, output_dir: PathLike | None = None, name: str = "participant_wf", **options: Any
) -> Workflow:
    """Denoise and reduce runs. `options` are the command line's, with underscores.

    inputnode: `bold_files`, and for each of them `confounds_files`, `mask_files` and, if they are
    not beside the images, `sidecar_files`. outputnode: `reduced_files` for `init_group_wf`, and
    `components_files`. Without `output_dir`, they stay in the work folder.
    """
    settings = settings_from(options)
    if output_dir:
        check_ours(Path(output_dir))
    return participant_graph(name, settings, output_dir, Size(settings).reduction(_TYPICAL_VOLUMES))


def participant_graph(
    name: str, settings: Settings, output_dir: PathLike | None, needs: Needs
) -> Workflow:
    root = output_dir and str(Path(output_dir).absolute())
    inputnode = ports("inputnode", ["bold_files", "confounds_files", "mask_files", "sidecar_files"])
    outputnode = ports("outputnode", ["reduced_files", "components_files"])
    confounds = step(ConfoundRegression, "confounds", settings, None, write_denoised=False)
    if root:
        # Stored visits are judged by their inputs' content, and Nipype's cache by size and date.
        confounds.overwrite = True
    reduce = step(PPCAWhitening, "reduce", settings, needs, output_dir=root)
    temporal = ("bold_files", "confounds_files", "sidecar_files")
    workflow = Workflow(name)
    workflow.connect([
        (inputnode, confounds, [(x, x) for x in temporal]),
        (inputnode, reduce, [(x, x) for x in ("bold_files", "mask_files")]),
        (confounds, reduce, [("operator_files", "operator_files")]),
        (reduce, outputnode, [(x, x) for x in ("reduced_files", "components_files")]),
    ])  # fmt: skip
    return workflow
