"""Reserved memory and held jobs, against scripts that stand in for SLURM's commands."""

import os

import pytest
from nipype import IdentityInterface, Node

from lica_nipype.errors import LicaWarning
from lica_nipype.plugins import SLURMPlugin
from lica_nipype.plugins.queue import JobQueue
from lica_nipype.plugins.sbatch import Requests
from tests.execution.toys import fan_in


@pytest.fixture
def fake(tmp_path, monkeypatch):
    def command(name, lines):
        (tmp_path / name).write_text(f"#!/bin/sh\ncd '{tmp_path}'\n{lines}\n")
        (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    command("sinfo", "echo 'main*|8000|4|UNLIMITED|infinite'")
    command("scontrol", "exit 1")
    command("sbatch", "touch queued; echo 7")
    command("squeue", "")
    command("scancel", "rm queued")
    return command


@pytest.mark.parametrize(("said", "megabytes"), [("MemSpecLimit=1500", 6500), ("", 8000)])
def test_a_job_asks_for_no_memory_that_is_kept_for_the_system(fake, said, megabytes):
    fake("scontrol", f"echo NodeName=a RealMemory=8000 AllocMem=0 {said} State=IDLE")
    with pytest.warns(LicaWarning, match="may need"):
        options = Requests({}).of(Node(IdentityInterface(["x"]), "large", mem_gb=20))
    assert f"--mem={megabytes}M" in options


@pytest.mark.parametrize("state", ["SPECIAL_EXIT", "RESV_DEL_HOLD"])
def test_a_held_job_ends_the_run_and_is_cancelled(fake, tmp_path, monkeypatch, state):
    fake("squeue", f"if [ -e queued ]; then echo '7|{state}|None'; fi")
    monkeypatch.setattr(JobQueue, "seconds_between_queries", 0)
    workflow = fan_in(tmp_path, "")
    workflow.config["execution"]["crashdump_dir"] = str(tmp_path)
    with pytest.raises(RuntimeError, match=f"job 7 is held in the state {state}"):
        workflow.run(plugin=SLURMPlugin())
    assert not (tmp_path / "queued").exists()
