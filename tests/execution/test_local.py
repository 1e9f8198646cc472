import logging
import os
import signal
import subprocess
from copy import deepcopy

import nipype
import psutil
import pytest

from lica_nipype import progress
from lica_nipype.errors import InputError, LicaWarning
from lica_nipype.workflows.execution import (
    Execution,
    RunFailed,
    check_execution,
    read_plugin_file,
    run_workflow,
)
from tests.execution.toys import done, fan_in, sleeper_command, started

both = pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])


def run(workflow, folder, plugin="MultiProc", **options):
    run_workflow(workflow, Execution(plugin, **{"nprocs": 2} | options), folder / "logs")


@both
def test_a_run_logs_our_records_and_leaves_nipype_as_it_was(tmp_path, plugin, caplog, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    caplog.set_level(logging.INFO)
    workflow = fan_in(tmp_path, "", "", "")

    def state():
        handlers = list(logging.getLogger("nipype").handlers), signal.getsignal(signal.SIGTERM)
        return deepcopy([nipype.config._sections, workflow.config]), handlers, dict(os.environ)

    before = state()
    run(workflow, tmp_path, plugin)
    assert done(tmp_path, "last")[:2] == [3, 1]
    assert {record.name for record in caplog.records} == {"lica_nipype"}
    assert caplog.messages.count("s1 is 100% under way") == 1
    assert caplog.messages[-1] == "5 of 5 steps done"
    assert state() == before
    assert (started(tmp_path, "s0") == os.getpid()) == (plugin == "Linear")


@both
def test_refusals_come_together(tmp_path, plugin):
    with pytest.raises(InputError) as caught:
        run(fan_in(tmp_path, "refuse", "", "refuse", "find nothing"), tmp_path, plugin)
    expected = ["All are bad.", "Nothing is there.", "s0 is bad.", "s2 is bad."]
    assert sorted(caught.value.problems) == expected
    assert not (tmp_path / "last.pid").exists()
    assert not (tmp_path / "logs").exists()


@both
def test_a_crash_names_its_node_cause_and_log(tmp_path, plugin):
    with pytest.raises(RunFailed, match=r"toy\.s1 failed: OSError: .*No space left") as caught:
        run(fan_in(tmp_path, "", "crash"), tmp_path, plugin)
    (log,) = (tmp_path / "logs").glob("crash-*.txt")
    assert str(log) in str(caught.value)
    assert "in _run_interface" in log.read_text()


def test_a_step_that_is_stopped_leaves_no_half_written_file(tmp_path):
    with pytest.raises(RunFailed, match="No space left"):
        run(fan_in(tmp_path, "write", "crash amid a write"), tmp_path)
    assert list((tmp_path / "written").iterdir()) == []


def test_keep_going_finishes_the_rest_and_a_second_run_reuses_it(tmp_path):
    with pytest.raises(RunFailed, match=r"toy\.s0"):
        run(fan_in(tmp_path, "die", ""), tmp_path, nprocs=1, plugin_args={"keep_going": True})
    first = done(tmp_path, "s1")
    run(fan_in(tmp_path, "", ""), tmp_path)
    assert (done(tmp_path, "s1"), done(tmp_path, "last")[0]) == (first, 2)


def test_a_killed_worker_ends_the_run_and_the_other_workers(tmp_path):
    before = psutil.Process().children()
    with pytest.raises(RunFailed, match=r"toy\.s1 failed: its worker .* signal 9.*memory"):
        run(fan_in(tmp_path, "sleep", "die"), tmp_path)
    assert psutil.Process().children() == before


def test_steps_run_side_by_side(tmp_path):
    run(fan_in(tmp_path, "meet", "meet"), tmp_path)
    assert started(tmp_path, "s0") != started(tmp_path, "s1")


@pytest.mark.parametrize("resources", [{"mem_gb": 3}, {"mem_gb": 900}, {"n_procs": 64}])
def test_large_steps_run_alone(tmp_path, resources):
    run(fan_in(tmp_path, "nap", "nap", **resources), tmp_path, mem_gb=4)
    first, second = sorted((done(tmp_path, name) for name in ("s0", "s1")), key=lambda d: d[2])
    assert first[3] <= second[2]
    assert first[1] == (2 if "n_procs" in resources else 1)


@pytest.mark.parametrize(
    ("plugin", "number", "said"),
    [
        ("MultiProc", signal.SIGKILL, ""),
        ("MultiProc", signal.SIGTERM, "stopped by SIGTERM"),
        ("Linear", signal.SIGINT, "KeyboardInterrupt"),
    ],
)
def test_nothing_outlives_a_stopped_run(tmp_path, plugin, number, said):
    with subprocess.Popen(sleeper_command(tmp_path, plugin), stderr=subprocess.PIPE) as parent:
        try:
            started(tmp_path, "s0")
            parent.send_signal(number)
            # The pipe closes only when the workers, which share it, are gone too.
            assert said in parent.communicate(timeout=30)[1].decode()
        finally:
            parent.kill()
    assert parent.returncode != 0
    assert not (tmp_path / "logs").exists()


def test_nipypes_other_plugins_are_passed_on(tmp_path):
    ran = []
    arguments = {"callable": lambda node, graph: ran.append(node.name)}
    run(fan_in(tmp_path, ""), tmp_path, "Debug", plugin_args=arguments)
    assert sorted(ran) == ["last", "merge", "s0"]


@pytest.mark.parametrize(
    ("execution", "message"),
    [
        (Execution("Slurm"), "no plugin 'Slurm'"),
        (Execution(nprocs=0), "--nprocs is 0"),
        (Execution(plugin_args={"memory_gb": "4G"}), "memory_gb is '4G'"),
        (Execution(slurm_time="10"), "Leave out --slurm-time"),
        (Execution("SLURM"), "need sbatch"),
    ],
)
def test_refused_settings(execution, message, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match=message):
        check_execution(execution)


def test_an_unused_argument_is_pointed_out():
    with pytest.warns(LicaWarning, match="arguments nprocs"):
        check_execution(Execution(plugin_args={"nprocs": 2, "raise_insufficient": False}))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("plugin.yml", "plugin: SLURM\nplugin_args: {max_jobs: 3}"),
        ("plugin.json", '{\n\t"plugin": "SLURM", "plugin_args": {"max_jobs": 3}}'),
    ],
)
def test_plugin_files(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert read_plugin_file(tmp_path / name) == {"plugin": "SLURM", "plugin_args": {"max_jobs": 3}}


@pytest.mark.parametrize("text", ["", "plugin: [", "plugin: SLURM\nargs: 1", "plugin_args: {}"])
def test_refused_plugin_files(tmp_path, text):
    (tmp_path / "plugin.yml").write_text(text)
    with pytest.raises(InputError, match=r"plugin\.yml is not"):
        read_plugin_file(tmp_path / "plugin.yml")
