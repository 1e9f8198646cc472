"""The workflow that takes a BIDS data set to a finished analysis, as the command does."""

from itertools import groupby
from pathlib import Path
from typing import Any

from bids.layout import BIDSLayout
from nipype import Merge, Node, Workflow

from lica_nipype.arrays import blocks
from lica_nipype.errors import InputError
from lica_nipype.inputs.ledger.entries import Inventory
from lica_nipype.interfaces.ppca_whitening import ReduceVisits
from lica_nipype.plugins.resources import planning_processes
from lica_nipype.stages.plan import Plan, make_plan
from lica_nipype.stages.plan_visits import PlannedVisit
from lica_nipype.workflows.group import GROUP_OUTPUTS, group_graph
from lica_nipype.workflows.nodes import PathLike, ports, settings_from, stage_node

_GROUP_STAGES = {
    "fit": "finding each visit's networks",
    "inference": "testing the contrasts, and checking the findings",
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
        The memory allowed. A study that would not fit in it is read from disk.
    name : str
        The workflow's name.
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
    root, settings = Path(output_dir).absolute(), settings_from(options)
    plan = make_plan(study, root, analysis_level, settings, planning_processes())
    return study_graph(name, plan, omp_nthreads, mem_gb)


def _people_graph(plan: Plan, number: int, people: list[list[PlannedVisit]], unit: str) -> Workflow:
    """Build the graph that denoises and reduces some people's visits, and may project them."""
    visits = [visit for own in people for visit in own]
    label = visits[0].record.visit[0]
    needs = plan.size.reduction([visit.record.n_volumes for visit in visits])
    runs, root = tuple(visit.inputs for visit in visits if not visit.stored), str(plan.output_dir)
    node = stage_node(ReduceVisits, "reduce", plan.settings, needs, visits=runs, output_dir=root)
    node.inputs.stored_files = [str(visit.stored.sidecar) for visit in visits if visit.stored]
    node.plugin_args["progress"] = "Denoising" if runs else "Projecting", unit
    workflow = Workflow(f"sub_{label.replace('+', '_')}{f'_{number}' * ('+' in label)}_wf")
    workflow.add_nodes([node])
    return workflow


def _is_done(plan: Plan, visits: list[PlannedVisit]) -> bool:
    stored = [visit.stored for visit in visits if visit.stored]
    return len(stored) == len(visits) and (not plan.projector or plan.projector.is_done(stored))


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


def study_graph(name: str, plan: Plan, n_threads: int, memory_gb: float | None) -> Workflow:
    """Build the graph that carries out a plan."""
    everyone = (list(own) for _, own in groupby(plan.visits, lambda visit: visit.record.visit[0]))
    pending = [visits for visits in everyone if not _is_done(plan, visits)]
    size = -(-len(pending) // MOST_NODES)
    unit = "people" if size == 1 else f"batches of {size} people"
    batches = enumerate(blocks(len(pending), size))
    people = [_people_graph(plan, number, pending[batch], unit) for number, batch in batches]
    inputnode = ports("inputnode", ["reduced_files"])
    inputnode.inputs.reduced_files = [str(v.stored.sidecar) for v in plan.visits if v.stored]
    outputnode = ports("outputnode", ["reduced_files", *GROUP_OUTPUTS])
    # Nipype's cache takes files of one size and date for the same file, whatever their names.
    gather = Node(Merge(len(people) + 1), "gather", overwrite=True, run_without_submitting=True)
    links = [(x, gather, [("reduce.reduced_files", f"in{n}")]) for n, x in enumerate(people, 2)]
    links.append((inputnode, gather, [("reduced_files", "in1")]))
    links.append((gather, outputnode, [("out", "reduced_files")]))
    if plan.level == "group":
        root, roots = str(plan.output_dir), plan.tables.roots
        group = group_graph("group_wf", root, roots, plan.size, n_threads, memory_gb)
        group.get_node("fit").inputs.visit_keys = [visit.record.key for visit in plan.visits]
        group.get_node("inference").inputs.warnings = plan.warnings
        for node in map(group.get_node, ("fit", "inference")):
            node.inputs.inventory = Inventory(plan.inventory)
        links.append((gather, group, [("out", "inputnode.reduced_files")]))
        links.append((group, outputnode, [(f"outputnode.{x}", x) for x in GROUP_OUTPUTS]))
    workflow = Workflow(name)
    workflow.connect(links)
    _name_stages(workflow, people, plan)
    return workflow
