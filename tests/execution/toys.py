"""Small workflows whose steps do as they are told."""

import logging
import os
import signal
import sys
import time
from pathlib import Path

from nipype import Merge, Node, Workflow
from nipype.interfaces.base import SimpleInterface, TraitedSpec, traits
from threadpoolctl import threadpool_info

from lica_nipype.errors import InputError
from lica_nipype.inputs.scans.roots import NoRunsError
from lica_nipype.store.writing import atomic
from lica_nipype.workflows.execution import Execution, run_workflow


class _Inputs(TraitedSpec):
    action = traits.Str()
    folder = traits.Str()
    name = traits.Str()
    values = traits.List([1], usedefault=True)


class _Outputs(TraitedSpec):
    total = traits.Int()


class Step(SimpleInterface):
    """Adds its values, and leaves NAME.pid when it starts and NAME.done when it ends."""

    input_spec = _Inputs
    output_spec = _Outputs

    def _run_interface(self, runtime):
        action, stem = self.inputs.action, Path(self.inputs.folder, self.inputs.name)
        start = time.time()
        stem.with_suffix(".part").write_text(str(os.getpid()))
        stem.with_suffix(".part").rename(stem.with_suffix(".pid"))
        logging.getLogger("lica_nipype").warning("%s is 100%% under way", stem.name)
        if action == "refuse":
            raise InputError(f"{stem.name} is bad.", "All are bad.")
        if action == "find nothing":
            raise NoRunsError("Nothing is there.")
        if action == "write":
            with atomic(stem.parent / "written" / "whole") as temporary:
                temporary.write_text("half")
                time.sleep(120)
        while action == "crash amid a write" and not list(stem.parent.glob("written/.*")):
            assert time.time() < start + 60, "no other step wrote"
            time.sleep(0.01)
        if action in ("crash", "crash amid a write"):
            raise OSError(28, "No space left on device")
        if action == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep({"sleep": 120, "nap": 0.2}.get(action, 0))
        while action == "meet" and len(list(stem.parent.glob("*.pid"))) < 2:
            assert time.time() < start + 30, "no other step ran beside this one"
            time.sleep(0.01)
        self._results["total"] = sum(self.inputs.values)
        threads = max(pool["num_threads"] for pool in threadpool_info())
        done = f"{self._results['total']} {threads} {start} {time.time()}"
        stem.with_suffix(".done").write_text(done)
        return runtime


def fan_in(folder, *actions, **resources):
    """A step for each action, called s0, s1 and so on, and `last`, which adds their results."""
    folder.mkdir(exist_ok=True)
    workflow = Workflow("toy", base_dir=str(folder / "work"))
    merge = Node(Merge(len(actions)), "merge", run_without_submitting=True)
    for index, action in enumerate(actions):
        step = Step(action=action, folder=str(folder), name=f"s{index}")
        workflow.connect(Node(step, f"s{index}", **resources), "total", merge, f"in{index + 1}")
    workflow.connect(merge, "out", Node(Step(folder=str(folder), name="last"), "last"), "values")
    return workflow


def done(folder, name):
    """A step's total, its threads, and when it started and ended."""
    return [float(word) for word in (folder / f"{name}.done").read_text().split()]


def started(folder, name):
    """A step's process id, once it has one."""
    deadline = time.monotonic() + 60
    while not (folder / f"{name}.pid").exists():
        assert time.monotonic() < deadline, f"{name} never started"
        time.sleep(0.02)
    return int((folder / f"{name}.pid").read_text())


def sleep_in(folder, plugin):
    workflow = fan_in(Path(folder), "sleep", "sleep")
    run_workflow(workflow, Execution(plugin, nprocs=2), Path(folder, "logs"))


def sleeper_command(folder, plugin):
    """A command that runs two sleeping steps, with Ctrl-C working as at a terminal."""
    code = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler);"
        f"sys.path.insert(0, {str(Path(__file__).parents[2])!r});"
        "from tests.execution.toys import sleep_in; sleep_in(*sys.argv[1:])"
    )
    return [sys.executable, "-c", code, str(folder), plugin]
