"""The workflow that takes reduced visits to a finished analysis."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from nipype import Merge, Node, Workflow
from nipype.interfaces.base import Undefined

from lica_nipype.errors import InputError
from lica_nipype.interfaces import EMFit, Inference
from lica_nipype.interfaces.report import Report
from lica_nipype.interfaces.sensitivity import Sensitivity
from lica_nipype.phrases import some
from lica_nipype.settings import Fitting, Modelling, Sample, Settings
from lica_nipype.stages.sizing import Needs, Size
from lica_nipype.variants import Variant, variants_of
from lica_nipype.workflows.nodes import PathLike, checked_root, ports, settings_from, stage_node

Share = Callable[[Callable[[int], Needs]], Needs]
"""Chooses a step's needs, given those on each number of threads."""
GROUP_OUTPUTS = [*Inference.output_spec().copyable_trait_names(), "report_file"]
_AFTER_REDUCTION = {*Fitting.declared(), *Sample.declared(), *Modelling.declared(), "connectivity"}
_AFTER_REDUCTION.remove("voxel_scale")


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
    size = Size(settings_from(options), mem_gb)
    check_variants(size.settings, "this workflow has only reduced visits")
    root, variants = checked_root(output_dir), variants_of(size.settings)
    graph = group_graph(name, root, table_roots, size, lambda needs: needs(omp_nthreads), variants)
    for fit in variant_fits(graph):
        graph.connect(graph.get_node("inputnode"), "reduced_files", fit, "reduced_files")
    return graph


def check_variants(settings: Settings, why: str) -> None:
    """Refuse the variants that need the images to be reduced again, and say `why`."""
    if refused := [x.label for x in variants_of(settings) if x.option not in _AFTER_REDUCTION]:
        raise InputError(
            f"vary {some(refused)} needs the images to be denoised again, but {why}. Leave it out, "
            "or use init_lica_wf with the built-in denoising."
        )


def variant_fits(graph: Workflow) -> list[Node]:
    """Return the nodes that fit the variants of a group's graph. Their visits are not connected."""
    return list(takewhile(bool, (graph.get_node(f"variant{number}") for number in count(1))))


def group_graph(
    name: str,
    root: str | None,
    table_roots: Sequence[PathLike],
    size: Size,
    share: Share,
    variants: Sequence[Variant],
) -> Workflow:
    """Build the group's graph for a study of a known `size`, which also holds the settings."""
    settings = size.settings
    shared = {"output_dir": root, "table_roots": [str(Path(x).absolute()) for x in table_roots]}
    inputnode = ports("inputnode", ["reduced_files", "covariates"])
    outputnode = ports("outputnode", GROUP_OUTPUTS)
    inputnode.inputs.covariates = settings.options().get("covariates", Undefined)
    shared["covariates"] = None
    fit = stage_node(EMFit, "fit", settings, share(size.fit), memory_gb=size.memory_gb, **shared)
    needs, provenance = share(size.inference), settings.options()
    inference = stage_node(
        Inference, "inference", settings, needs, provenance=provenance, keep_fit=False, **shared
    )
    workflow = Workflow(name)
    workflow.connect([
        (inputnode, fit, [(x, x) for x in ("reduced_files", "covariates")]),
        (inputnode, inference, [("covariates", "covariates")]),
        (fit, inference, [("model_file", "model_file")]),
    ])  # fmt: skip
    last = inference
    if variants:
        last = _add_variants(workflow, variants, size, share, shared["table_roots"])
    for name in GROUP_OUTPUTS[:-1]:
        workflow.connect(last if hasattr(last.outputs, name) else inference, name, outputnode, name)
    if not settings.outputs.no_report:
        report = stage_node(Report, "report", settings, share(size.report))
        workflow.connect(last, "output_dir", report, "output_dir")
        workflow.connect(report, "report_file", outputnode, "report_file")
    return workflow


def _add_variants(
    workflow: Workflow,
    variants: Sequence[Variant],
    size: Size,
    share: Share,
    table_roots: Any,
) -> Node:
    """Add a fit for each variant, and return the node that follows the findings into them.

    They wait for the main analysis, so that it is stored whatever becomes of them, and so that a
    variant of the design alone can reuse its fit.
    """
    inputnode, inference = map(workflow.get_node, ("inputnode", "inference"))
    needs = share(size.inference)
    given = {"variants": variants, "table_roots": table_roots, "covariates": None}
    follow = stage_node(Sensitivity, "sensitivity", size.settings, needs, **given)
    fits = Node(Merge(len(variants)), "fits", overwrite=True, run_without_submitting=True)
    for number, variant in enumerate(variants, start=1):
        needs = share(replace(size, settings=variant.settings).fit)
        given = {"memory_gb": size.memory_gb, "table_roots": table_roots}
        fit = stage_node(EMFit, f"variant{number}", variant.settings, needs, **given)
        workflow.connect([
            (inference, fit, [("output_dir", "output_dir")]),
            (fit, fits, [("model_file", f"in{number}")]),
        ])  # fmt: skip
        if variant.option != "covariates":
            workflow.connect(inputnode, "covariates", fit, "covariates")
    workflow.connect([
        (fits, follow, [("out", "model_files")]),
        (inputnode, follow, [("covariates", "covariates")]),
        (inference, follow, [(x, x) for x in ("output_dir", "table_files")]),
    ])  # fmt: skip
    return follow
