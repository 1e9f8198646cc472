"""The workflow that takes runs to reduced visits."""

from copy import deepcopy
from typing import Any

from nipype import Node, Workflow

from lica_nipype.errors import InputError
from lica_nipype.inputs.scans.runs import UNTOUCHED, temporal_options
from lica_nipype.interfaces import ConfoundRegression, PPCAWhitening
from lica_nipype.settings import Settings
from lica_nipype.stages.sizing import Needs, Size, VisitSize
from lica_nipype.variants import widest_fit
from lica_nipype.workflows.nodes import PathLike, checked_root, ports, settings_from, stage_node

RUN_FILES = ("bold", "confounds", "mask", "sidecar", "outliers")
_TYPICAL_VISITS = [VisitSize([600, 600], 1100, 230_000, 900_000)] * 3


def init_participant_wf(
    *,
    output_dir: PathLike | None = None,
    name: str = "participant_wf",
    denoiser: Any = None,
    **options: Any,
) -> Workflow:
    """Build a workflow that denoises runs and reduces each visit to its principal components.

    Parameters
    ----------
    output_dir : path-like, optional
        The derivatives folder. Without it, the outputs stay in the work folder.
    name : str
        The workflow's name.
    denoiser : Nipype interface, optional
        As for `init_lica_wf`. The names of its files must keep their `sub-` and `ses-`.
    **options
        The command's options, with underscores.

    Returns
    -------
    nipype.Workflow
        Its inputnode takes `bold_files` and, for each of them, `confounds_files`, `mask_files`
        and optionally `sidecar_files` and `outliers_files`. Its outputnode gives
        `components_files`, and `reduced_files` for `init_group_wf`.

    Examples
    --------
    >>> workflow = init_participant_wf(output_dir="out", n_components=3, smoothing=4)
    >>> workflow.inputs.inputnode.bold_files = bold_files
    >>> workflow.inputs.inputnode.confounds_files = confounds_files
    >>> workflow.list_node_names()
    ['confounds', 'inputnode', 'outputnode', 'reduce']
    """
    settings = settings_from(options_beside(denoiser, options))
    needs = Size(settings).reduction(_TYPICAL_VISITS, 1)
    return participant_graph(name, checked_root(output_dir), settings, needs, denoiser)


def options_beside(denoiser: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Turn our own denoising off, if the user has a denoiser."""
    off = {} if denoiser is None else temporal_options(UNTOUCHED)
    if clashes := [name for name in off if options.get(name) not in (None, off[name])]:
        raise InputError(f"denoiser replaces our denoising. Leave out {', '.join(clashes)}.")
    return options | off


def _own_node(denoiser: Any) -> Node:
    own = denoiser() if isinstance(denoiser, type) else deepcopy(denoiser)
    node = Node(own, "denoise") if hasattr(own, "input_spec") else own
    inputs, outputs = (getattr(node, side, None) for side in ("inputs", "outputs"))
    if not (hasattr(inputs, "bold_files") and hasattr(outputs, "denoised_files")):
        raise InputError("denoiser must be a Nipype interface from bold_files to denoised_files.")
    return node


def participant_graph(
    name: str, root: str | None, settings: Settings, needs: Needs, denoiser: Any, **inputs: Any
) -> Workflow:
    """Build the graph of some runs. `inputs` are for `PPCAWhitening`."""
    fields = [f"{kind}_files" for kind in RUN_FILES] + ["run_details"]
    inputnode = ports("inputnode", fields)
    outputnode = ports("outputnode", ["reduced_files", "components_files"])
    inputs["n_components"] = widest_fit(settings).n_components
    reduce = stage_node(PPCAWhitening, "reduce", settings, needs, output_dir=root, **inputs)
    if denoiser is None:
        first = stage_node(ConfoundRegression, "confounds", settings, None, write_denoised=False)
        if root:  # Stored visits are judged by content, and Nipype's cache only by date.
            first.overwrite = True
        made = {"operator_files": "operator_files"}
        direct = ["bold_files", "mask_files", "run_details"]
    else:
        first = _own_node(denoiser)
        made = {"denoised_files": "bold_files", "mean_files": "mean_files"}
        direct = ["confounds_files", "mask_files", "run_details"]
    workflow = Workflow(name)
    workflow.connect([
        (inputnode, first, [(x, x) for x in fields if hasattr(first.inputs, x)]),
        (inputnode, reduce, [(x, x) for x in direct]),
        (first, reduce, [pair for pair in made.items() if hasattr(first.outputs, pair[0])]),
        (reduce, outputnode, [(x, x) for x in ("reduced_files", "components_files")]),
    ])  # fmt: skip
    return workflow
