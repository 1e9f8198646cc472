"""A BIDS data set to the whole graph."""

import re
from itertools import groupby
from pathlib import Path
from typing import Any

from nipype import Merge, Node, Workflow

from lica_nipype.errors import InputError
from lica_nipype.stages.planning import Plan, PlannedVisit, make_plan
from lica_nipype.workflows.group import GROUP_OUTPUTS, group_graph
from lica_nipype.workflows.nodes import PathLike, ports, settings_from
from lica_nipype.workflows.participant import participant_graph


def init_lica_wf(
    bids_dir: PathLike,
    output_dir: PathLike,
    *,
    analysis_level: str = "group",
    omp_nthreads: int = 1,
    mem_gb: float | None = None,
    name: str = "lica_wf",
    **options: Any,
) -> Workflow:
    """What the command runs. `options` are the command line's, with underscores.

    The inputs are found and checked now, and visits whose stored reductions are current get no
    node. inputnode: `reduced_files`, which holds those visits. outputnode: `reduced_files` of all
    visits and, at the group level, the outputs of `init_group_wf`.
    """
    if analysis_level not in ("participant", "group"):
        raise InputError(f"analysis_level is {analysis_level!r}: choose participant or group.")
    plan = make_plan(
        Path(bids_dir).absolute(),
        Path(output_dir).absolute(),
        analysis_level,
        settings_from(options),
    )
    return study_graph(name, plan, omp_nthreads, mem_gb)


def _subject_graph(plan: Plan, number: int, visits: list[PlannedVisit]) -> Workflow:
    label = visits[0].record.visit[0]
    name = f"sub_{label}_wf" if label.isalnum() else f"sub_{re.sub(r'[+]', '_', label)}_{number}_wf"
    volumes = [sum(run.n_volumes for run in visit.record.runs) for visit in visits]
    workflow = participant_graph(name, plan.settings, plan.output_dir, plan.size.reduction(volumes))
    inputs = workflow.get_node("inputnode").inputs
    for kind in ("bold", "confounds", "mask", "sidecar"):
        paths = [getattr(run, kind) for visit in visits for run in visit.runs]
        setattr(inputs, f"{kind}_files", [path and str(path) for path in paths])
    return workflow


def study_graph(name: str, plan: Plan, n_threads: int, memory_gb: float | None) -> Workflow:
    pending = groupby((v for v in plan.visits if not v.stored), lambda v: v.record.visit[0])
    subjects = [_subject_graph(plan, n, list(visits)) for n, (_, visits) in enumerate(pending)]
    inputnode = ports("inputnode", ["reduced_files"])
    inputnode.inputs.reduced_files = [str(v.stored.sidecar) for v in plan.visits if v.stored]
    outputnode = ports("outputnode", ["reduced_files", *GROUP_OUTPUTS, "report_file"])
    # Nipype's cache takes files of one size and date for the same file, whatever their names.
    gather = Node(Merge(len(subjects) + 1), "gather", overwrite=True, run_without_submitting=True)
    links = [
        (inputnode, gather, [("reduced_files", "in1")]),
        *(
            (each, gather, [("outputnode.reduced_files", f"in{n + 2}")])
            for n, each in enumerate(subjects)
        ),
        (gather, outputnode, [("out", "reduced_files")]),
    ]
    if plan.level == "group":
        group = group_graph(
            "group_wf",
            plan.settings,
            plan.output_dir,
            plan.tables.roots,
            plan.size,
            n_threads,
            memory_gb,
        )
        group.get_node("fit").inputs.visit_keys = [visit.record.key for visit in plan.visits]
        group.get_node("inference").inputs.warnings = plan.warnings
        links += [
            (gather, group, [("out", "inputnode.reduced_files")]),
            (group, outputnode, [(f"outputnode.{x}", x) for x in (*GROUP_OUTPUTS, "report_file")]),
        ]
    workflow = Workflow(name)
    workflow.connect(links)
    return workflow
