"""The workflow that takes a BIDS data set to a finished analysis, as the command does."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from bids.layout import BIDSLayout
from nipype import Merge, Node, Workflow
from nipype.interfaces.base import Undefined

from lica_nipype.arrays import blocks
from lica_nipype.errors import InputError
from lica_nipype.inputs.ledger.entries import Inventory
from lica_nipype.inputs.scans.runs import DETAILS
from lica_nipype.plugins.resources import planning_processes
from lica_nipype.stages.allotment import Allotment
from lica_nipype.stages.plan import Plan, make_plan
from lica_nipype.stages.plan_visits import PlannedVisit, visit_size
from lica_nipype.stages.sizing import within
from lica_nipype.workflows.group import GROUP_OUTPUTS, check_variants, group_graph, variant_fits
from lica_nipype.workflows.nodes import PathLike, ports, settings_from
from lica_nipype.workflows.participant import RUN_FILES, options_beside, participant_graph

_GROUP_STAGES = {
    "fit": "finding each visit's networks",
    "inference": "testing the contrasts, and checking the findings",
    "variant1": "fitting the variants",
    "sensitivity": "following the findings into the variants",
    "report": "writing the report",
}
MOST_NODES = 250
"""Beyond this many people a node takes several, since Nipype's work grows with nodes squared."""


def init_lica_wf(
    bids_dir: PathLike | BIDSLayout,
    output_dir: PathLike,
    *,
    analysis_level: str = "group",
    omp_nthreads: int = 1,
    mem_gb: float | None = None,
    name: str = "lica_wf",
    denoiser: Any = None,
    **options: Any,
) -> Workflow:
    """Build the workflow that the command runs.

    The inputs are found and checked now, so they must exist. A visit whose stored reduction is
    current gets no node.

    Parameters
    ----------
    bids_dir : path-like or bids.BIDSLayout
        fMRIPrep's output, or the raw data set that holds it, or a pybids layout of either.
    output_dir : path-like
        The derivatives folder.
    analysis_level : {"group", "participant"}
        "participant" only denoises and reduces. "group" goes on to fit, test and report.
    omp_nthreads : int
        The number of threads for each node of the group level.
    mem_gb : float, optional
        The memory allowed. Steps use the disk, and fewer threads, to keep within it.
    name : str
        The workflow's name.
    denoiser : Nipype interface or node, optional
        Your own denoising, in the place of `ConfoundRegression`. It takes a person's `bold_files`
        and gives `denoised_files`, in the same order. If it removes the mean, it should give
        `mean_files` too. It also gets `confounds_files` and `mask_files`, if it has those inputs.
    **options
        The command's options, with underscores.

    Returns
    -------
    nipype.Workflow
        Its inputnode holds the `reduced_files` that were already stored. Its outputnode gives the
        `reduced_files` of all visits and, at the group level, the outputs of `init_group_wf`.

    Examples
    --------
    >>> from lica_nipype.plugins import LinearPlugin
    >>> workflow = init_lica_wf(bids_dir, "out", n_components=3, formula="group", no_report=True)
    >>> workflow.base_dir = "work"
    >>> graph = workflow.run(plugin=LinearPlugin())
    >>> from lica_nipype import load_results
    >>> load_results("out")
    <Results lica: q = 3, 12 visits>
    """
    if analysis_level not in ("participant", "group"):
        raise InputError(f"analysis_level is {analysis_level!r}: choose participant or group.")
    study = bids_dir if isinstance(bids_dir, BIDSLayout) else Path(bids_dir).absolute()
    root, settings = Path(output_dir).absolute(), settings_from(options_beside(denoiser, options))
    if denoiser is not None:
        check_variants(settings, "a denoiser of your own is run only once")
    plan = make_plan(study, root, analysis_level, settings, planning_processes())
    if denoiser is not None:  # What it will give cannot be known yet.
        plan.visits = [
            replace(x, stored=None, size=x.size or visit_size(x.runs, x.record)) if x.runs else x
            for x in plan.visits
        ]
    (allotment := Allotment(plan, omp_nthreads, mem_gb)).check(is_given=False)
    return study_graph(name, allotment, denoiser)


def _people_graph(
    allotment: Allotment,
    plan: Plan,
    number: int,
    people: list[list[PlannedVisit]],
    unit: str,
    denoiser: Any,
    prefix: str,
) -> Workflow:
    """Build the graph that denoises and reduces some people's visits, and may project them."""
    visits = [visit for own in people for visit in own]
    label = visits[0].record.visit[0]
    name = f"{prefix}sub_{label.replace('+', '_')}{f'_{number}' * ('+' in label)}_wf"
    needs = allotment.reduction(plan, visits)
    stored = [str(visit.stored.sidecar) for visit in visits if visit.stored]
    stored = [x for x in stored if Path(x).exists()]  # A variant may share one yet to be made.
    inputs = {"stored_files": stored, "exclude": None, "memory_gb": allotment.memory_gb}
    workflow = participant_graph(
        name, str(plan.output_dir), plan.settings, needs, denoiser, **inputs
    )
    runs = [
        x for own in visits if not own.stored for x in zip(own.runs, own.record.runs, strict=True)
    ]
    inputnode, reduce = map(workflow.get_node, ("inputnode", "reduce"))
    reduce.plugin_args["progress"] = "Denoising" if runs else "Projecting", unit
    for kind in RUN_FILES:
        paths = [(path := getattr(run, kind)) and str(path) for run, _ in runs]
        setattr(inputnode.inputs, f"{kind}_files", paths)
    inputnode.inputs.run_details = [
        {key: getattr(run, key) for key in DETAILS}
        if denoiser is None  # Its files may have any name, and no sidecar.
        else {
            "repetition_time": own.repetition_time,
            "is_denoised": True,
            "listed_as": (own.source, own.entities),
        }
        for run, own in runs
    ]
    if not runs:
        workflow.remove_nodes(
            [x for x in workflow._graph if x.name not in ("reduce", "outputnode")]
        )
    return workflow


def _name_stages(workflow: Workflow, people: list[Workflow], plan: Plan) -> None:
    """Give nodes the lines, such as "Stage 2 of 4: finding the networks", that announce them."""
    verb = "projecting" if all(visit.stored for visit in plan.visits) else "denoising and reducing"
    stages = {f"{verb} the scans": [own.get_node("reduce") for own in people]}
    for name, words in _GROUP_STAGES.items() if plan.level == "group" else ():
        stages[words] = list(filter(None, [workflow.get_node(f"group_wf.{name}")]))
    stages = {words: nodes for words, nodes in stages.items() if nodes}
    for number, (words, nodes) in enumerate(stages.items(), start=1):
        for node in nodes:
            node.plugin_args["stage"] = f"Stage {number} of {len(stages)}: {words}"


def _add_reductions(
    workflow: Workflow, allotment: Allotment, plan: Plan, denoiser: Any, label: str = ""
) -> tuple[list[Workflow], Node]:
    """Add the graphs of a plan's pending people. Return them, and a node that lists every visit."""
    pending = plan.pending
    size = -(-len(pending) // MOST_NODES)
    unit = "people" if size == 1 else f"batches of {size} people"
    batches = enumerate(blocks(len(pending), size))
    people = [
        _people_graph(allotment, plan, number, pending[batch], unit, denoiser, label)
        for number, batch in batches
    ]
    inputnode = ports(f"{label}inputnode", ["reduced_files"])
    inputnode.inputs.reduced_files = [str(v.stored.sidecar) for v in plan.visits if v.stored]
    # Nipype's cache takes files of one size and date for the same file, whatever their names.
    merge = Merge(len(people) + 1)
    gather = Node(merge, f"{label}gather", overwrite=True, run_without_submitting=True)
    links = [(x, gather, [("outputnode.reduced_files", f"in{n}")]) for n, x in enumerate(people, 2)]
    workflow.connect([*links, (inputnode, gather, [("reduced_files", "in1")])])
    return people, gather


def _hold_to(plan: Plan, fit: Node, denoiser: Any) -> None:
    """Tell a fit's node what the plan has found and decided."""
    if denoiser is None:
        fit.inputs.visit_keys = [visit.record.key for visit in plan.visits]
    if plan.source:  # The plan has applied --exclude.
        fit.inputs.exclude = Undefined
    fit.inputs.inventory = Inventory(plan.inventory)


def study_graph(name: str, allotment: Allotment, denoiser: Any = None) -> Workflow:
    """Build the graph that carries out a plan with the resources allotted to it."""
    workflow, outputnode = Workflow(name), ports("outputnode", ["reduced_files", *GROUP_OUTPUTS])
    people, gather = _add_reductions(workflow, allotment, plan := allotment.plan, denoiser)
    workflow.connect(gather, "out", outputnode, "reduced_files")
    variants, plans = [x for x, _ in plan.variants], [x for _, x in plan.variants]
    gathers = [gather] * len(plans)
    for index, own in enumerate(plans if denoiser is None else ()):
        more, gathers[index] = _add_reductions(
            workflow, allotment, own, None, f"variant{index + 1}_"
        )
        people += more
    if plan.level == "group":
        root, roots = str(plan.output_dir), plan.tables.roots
        share = partial(within, allotment.room_gb, allotment.n_threads)
        group = group_graph("group_wf", root, roots, allotment.size(), share, variants)
        _hold_to(plan, group.get_node("fit"), denoiser)
        group.get_node("inference").inputs.warnings = plan.warnings
        for node in filter(None, map(group.get_node, ("inference", "sensitivity"))):
            node.inputs.inventory = Inventory(plan.inventory)
        workflow.connect([
            (gather, group, [("out", "inputnode.reduced_files")]),
            (group, outputnode, [(f"outputnode.{x}", x) for x in GROUP_OUTPUTS]),
        ])  # fmt: skip
        for own, fit, last in zip(plans, variant_fits(group), gathers, strict=True):
            _hold_to(own, fit, denoiser)
            workflow.connect(last, "out", group, f"{fit.name}.reduced_files")
    _name_stages(workflow, people, plan)
    return workflow
