"""Reduced visits to a finished analysis."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype import Workflow

from lica_nipype.bids.derivative import check_ours
from lica_nipype.interfaces import EMFit, Inference
from lica_nipype.interfaces.report import Report
from lica_nipype.settings import Settings
from lica_nipype.stages.sizing import Needs, Size
from lica_nipype.workflows.nodes import PathLike, ports, settings_from, step

GROUP_OUTPUTS = [
    "output_dir",
    "decomposition_file",
    "components_file",
    "mask_file",
    "statmap_files",
    "table_files",
]


def init_group_wf(
    *,
    output_dir: PathLike | None = None,
    table_roots: Sequence[PathLike] = (),
    omp_nthreads: int = 1,
    mem_gb: float | None = None,
    name: str = "group_wf",
    **options: Any,
) -> Workflow:
    """Fit, test and report. `options` are the command line's, with underscores.

    Covariates come from the `covariates` option, or from the participants and sessions tables
    under `table_roots`. inputnode: `reduced_files`. outputnode: `output_dir`,
    `decomposition_file`, `components_file`, `mask_file`, `statmap_files`, `table_files` and
    `report_file`.
    """
    settings = settings_from(options)
    if output_dir:
        check_ours(Path(output_dir))
    return group_graph(
        name, settings, output_dir, table_roots, Size(settings), omp_nthreads, mem_gb
    )


def group_graph(
    name: str,
    settings: Settings,
    output_dir: PathLike | None,
    table_roots: Sequence[PathLike],
    size: Size,
    n_threads: int,
    memory_gb: float | None,
) -> Workflow:
    shared: dict[str, Any] = {
        "output_dir": output_dir and str(Path(output_dir).absolute()),
        "table_roots": [str(Path(root).absolute()) for root in table_roots],
    }
    inputnode = ports("inputnode", ["reduced_files"])
    outputnode = ports("outputnode", [*GROUP_OUTPUTS, "report_file"])
    fit = step(
        EMFit,
        "fit",
        settings,
        size.fit(memory_gb, n_threads),
        n_threads,
        memory_gb=memory_gb,
        **shared,
    )
    needs = size.inference(n_threads)
    inference = step(
        Inference,
        "inference",
        settings,
        needs,
        n_threads,
        provenance=settings.options(),
        keep_fit=False,
        **shared,
    )
    workflow = Workflow(name)
    workflow.connect([
        (inputnode, fit, [("reduced_files", "reduced_files")]),
        (fit, inference, [("model_file", "model_file")]),
        (inference, outputnode, [(x, x) for x in GROUP_OUTPUTS]),
    ])  # fmt: skip
    if not settings.outputs.no_report:
        report = step(Report, "report", settings, Needs(needs.memory_gb + 0.5, 30), n_threads)
        workflow.connect([
            (inference, report, [("output_dir", "output_dir")]),
            (report, outputnode, [("report_file", "report_file")]),
        ])  # fmt: skip
    return workflow
