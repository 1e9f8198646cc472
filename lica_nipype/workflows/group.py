"""The workflow that takes reduced visits to a finished analysis."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype import Workflow
from nipype.interfaces.base import Undefined

from lica_nipype.interfaces import EMFit, Inference
from lica_nipype.interfaces.report import Report
from lica_nipype.stages.sizing import Size
from lica_nipype.workflows.nodes import PathLike, checked_root, ports, settings_from, stage_node

GROUP_OUTPUTS = [*Inference.output_spec().copyable_trait_names(), "report_file"]


def init_group_wf(
    *,
    output_dir: PathLike | None = None,
    table_roots: Sequence[PathLike] = (),
    omp_nthreads: int = 1,
    mem_gb: float | None = None,
    name: str = "group_wf",
    **options: Any,
) -> Workflow:
    """Build a workflow that fits the networks, tests them and writes the report.

    Parameters
    ----------
    output_dir : path-like, optional
        The derivatives folder. Without it, the outputs stay in the work folder.
    table_roots : sequence of path-like
        Folders with participants.tsv and sessions tables, for when `covariates` is not given.
    omp_nthreads : int
        The number of threads for each node.
    mem_gb : float, optional
        The memory allowed. A study that would not fit in it is read from disk.
    name : str
        The workflow's name.
    **options
        The command's options, with underscores.

    Returns
    -------
    nipype.Workflow
        Its inputnode takes `reduced_files` and optionally `covariates`, a table from a node of
        yours. Its outputnode gives `output_dir`, `decomposition_file`, `components_file`,
        `mask_file`, `statmap_files`, `table_files` and `report_file`.

    Examples
    --------
    >>> workflow = init_group_wf(output_dir="out", table_roots=[bids_dir], formula="group")
    >>> workflow.inputs.inputnode.reduced_files = reduced_files
    >>> workflow.list_node_names()
    ['fit', 'inference', 'inputnode', 'outputnode', 'report']
    """
    size = Size(settings_from(options))
    return group_graph(name, checked_root(output_dir), table_roots, size, omp_nthreads, mem_gb)


def group_graph(
    name: str,
    root: str | None,
    table_roots: Sequence[PathLike],
    size: Size,
    n_threads: int,
    memory_gb: float | None,
) -> Workflow:
    """Build the group's graph for a study of a known `size`, which also holds the settings."""
    settings = size.settings
    shared = {"output_dir": root, "table_roots": [str(Path(x).absolute()) for x in table_roots]}
    inputnode = ports("inputnode", ["reduced_files", "covariates"])
    outputnode = ports("outputnode", GROUP_OUTPUTS)
    inputnode.inputs.covariates = settings.options().get("covariates", Undefined)
    shared["covariates"] = None
    needs = size.fit(memory_gb, n_threads)
    fit = stage_node(EMFit, "fit", settings, needs, memory_gb=memory_gb, **shared)
    needs, provenance = size.inference(n_threads), settings.options()
    inference = stage_node(
        Inference, "inference", settings, needs, provenance=provenance, keep_fit=False, **shared
    )
    workflow = Workflow(name)
    workflow.connect([
        (inputnode, fit, [(x, x) for x in ("reduced_files", "covariates")]),
        (inputnode, inference, [("covariates", "covariates")]),
        (fit, inference, [("model_file", "model_file")]),
        (inference, outputnode, [(x, x) for x in GROUP_OUTPUTS[:-1]]),
    ])  # fmt: skip
    if not settings.outputs.no_report:
        report = stage_node(Report, "report", settings, size.report(n_threads))
        workflow.connect(inference, "output_dir", report, "output_dir")
        workflow.connect(report, "report_file", outputnode, "report_file")
    return workflow
