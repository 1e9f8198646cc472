"""The SLURM recipes on a real cluster, with a space in every path, against MultiProc."""

import os
import subprocess
import sysconfig

import pytest

from tests.execution.commands import (
    OPTIONS,
    PATIENCE,
    PEOPLE,
    REPOSITORY,
    differences,
    eventually,
    leftovers,
    run,
)
from tests.slurm_cluster import CPUS, slurm  # noqa: F401

pytestmark = pytest.mark.slurm


@pytest.fixture
def submit(slurm, tiny, tmp_path, monkeypatch):  # noqa: F811
    """Runs a recipe, checks its result, and gives its jobs."""
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    folder = tmp_path / "Zoë's 5% study"
    study, out = tiny.copy_of_study(folder), folder / "the results"

    def call(recipe, *options, expected=tiny.out):
        earlier = {job["JobId"] for job in slurm.jobs()}
        command = [REPOSITORY / "workflows" / recipe, study, out, folder / "the work"]
        done = subprocess.run(
            [*command, *OPTIONS, *options], capture_output=True, text=True, timeout=PATIENCE
        )
        assert done.returncode == 0, done.stderr
        eventually(lambda: not slurm.queued())
        jobs = [job for job in slurm.jobs() if job["JobId"] not in earlier]
        logs = [path.read_text() for path in folder.glob("the work/*.log")]
        assert {job["JobState"] for job in jobs} == {"COMPLETED"}, logs
        assert differences(out, expected) == []
        assert [path for path in leftovers(out) if "projected" not in path.parts] == []
        return jobs

    return call


def test_slurm_gives_a_job_only_to_large_steps(submit):
    jobs = submit("slurm_plugin.sh", "--slurm-partition", "debug", "--slurm-account", "lab")
    steps = [job["Comment"].rpartition(".")[2] for job in jobs]
    assert steps == ["reduce"] * PEOPLE + ["fit", "inference"]
    assert [int(job["NumCPUs"]) for job in jobs] == [1] * PEOPLE + [CPUS] * 2
    assert [job["TimeLimit"] for job in jobs] == ["00:10:00"] * PEOPLE + ["00:15:00"] * 2
    for job in jobs:
        amount, unit = job["MinMemoryNode"][:-1], job["MinMemoryNode"][-1]
        assert 512 < float(amount) * {"M": 1, "G": 1024}[unit] < 2048
        # The last is from slurm_plugin.yml.
        assert (job["Partition"], job["Account"], job["Requeue"]) == ("debug", "lab", "0")


def test_slurmgraph_has_one_job_a_person(submit):
    assert len(submit("slurm_plugin.sh", "--plugin", "SLURMGraph")) == PEOPLE + 3


def test_a_job_array_projects_as_a_single_run_does(submit, tiny, tmp_path):
    run(tiny.study, tmp_path / "single", "--networks", tiny.out)
    jobs = submit("slurm_array.sh", "--networks", tiny.out, expected=tmp_path / "single")
    assert len(jobs) == PEOPLE + 1


def test_the_job_array_and_its_group_job(submit):
    jobs = submit("slurm_array.sh")
    assert sorted(job["JobName"] for job in jobs) == ["lica-group"] + ["lica-participant"] * PEOPLE
