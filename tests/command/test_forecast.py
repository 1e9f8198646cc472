"""What --dry-run expects, and what --mem refuses. Memory itself is measured in the benchmarks."""

import re
from dataclasses import replace

import numpy as np
import pytest

from lica_nipype.settings import Settings
from lica_nipype.simulate import simulate, write_study
from lica_nipype.stages.allotment import Allotment
from lica_nipype.stages.plan import make_plan
from lica_nipype.stages.report import report_threads
from lica_nipype.stages.sizing import Size, VisitSize
from lica_nipype.store import stack
from tests.command.studies import Study

LONG = VisitSize([1200] * 4, 4560, 235_000, 1_080_000)


def test_the_disk_expected_is_enough_and_under_twice_too_much(study, clean):
    expected = float(re.search(r"disk: (\S+) GB", study.run("--dry-run"))[1]) * 2**30
    written = {x.stat().st_ino: x.stat().st_size for x in clean.out.rglob("*") if x.is_file()}
    assert 1 <= expected / sum(written.values()) <= 2


def test_too_little_memory_is_refused_before_any_work_with_an_amount_that_suffices(study):
    said = study.run("--mem", "100M", "--plugin", "MultiProc", status=2)
    assert "--mem is 0.1 GB, but" in said and not study.out.exists()
    enough = re.search(r"Allow (\S+)G or more", said)[1]
    printed = study.run("--mem", f"{enough}G", "--plugin", "MultiProc", "--dry-run")
    assert float(enough) - 0.11 < float(re.search(r"memory: (\S+)", printed)[1]) <= float(enough)


@pytest.mark.parametrize("memory_gb", [2, 4, 16, 200])
def test_steps_take_as_many_cores_as_the_memory_allows(clean, tmp_path, memory_gb):
    settings = Settings.from_options({"n_components": 3})
    plan = make_plan(clean.data, tmp_path, "participant", settings)
    plan.visits = [replace(visit, size=LONG) for visit in plan.visits]
    allotment = Allotment(plan, 32, memory_gb, 32)
    needs = allotment.reduction(plan, plan.pending[0])
    assert allotment.n_at_once * needs.memory_gb < allotment.peak_gb <= memory_gb
    assert allotment.n_at_once == {2: 1, 4: 2, 16: 8, 200: 8}[memory_gb]
    assert needs.n_threads == 4 or memory_gb < 200


def test_runs_that_wait_on_disk_give_the_same_reduction(tmp_path, monkeypatch):
    sizes = {"n_subjects": 1, "n_visits": 1, "n_runs": 3, "n_networks": 3, "voxel_size": 12}
    write_study(simulate(**sizes), tmp_path / "data")
    held, waited = (Study(tmp_path / name, tmp_path / "data") for name in ("held", "waited"))
    held.run("--write-denoised", level="participant")
    copies, copy = [], stack.DiskColumns
    monkeypatch.setattr("lica_nipype.interfaces.ppca_whitening.runs_budget", lambda _: 0)
    monkeypatch.setattr(
        "lica_nipype.stages.reduce.DiskColumns", lambda *given: copies.append(1) or copy(*given)
    )
    waited.run("--write-denoised", "--plugin", "Linear", level="participant")
    assert len(copies) == 3
    for name in ("*PCA_components.nii.gz", "*PCA_scale.nii.gz", "*Denoised_bold.nii.gz"):
        np.testing.assert_array_equal(*(x.values(name, "sub-01/*") for x in (held, waited)))


def test_columns_on_disk_are_sliced_as_an_array_is(tmp_path):
    values = np.random.default_rng(0).random((4, 50), np.float32)
    np.testing.assert_array_equal(stack.DiskColumns(values, tmp_path)[:, 3:40:5], values[:, 3:40:5])


def test_auto_allows_for_every_number_of_components_that_it_may_choose():
    def needs(q):
        size = Size(Settings.from_options({"n_components": q}), n_voxels=70_000, n_contrasts=16)
        return size.inference(8).memory_gb

    assert needs("auto") >= max(map(needs, range(2, 41)))


def test_more_cores_never_turn_a_job_away_and_a_report_takes_those_that_fit(clean, tmp_path):
    plan = make_plan(
        clean.data, tmp_path, "participant", Settings.from_options({"n_components": 3})
    )
    plan.visits = [replace(visit, size=LONG) for visit in plan.visits]
    least = Allotment(plan, 1, 2, 1).peak_gb + 0.01
    allotment = Allotment(plan, 32, least, 32).with_enough_room()
    allotment.check(is_given=True)
    assert allotment.n_cpus == 1
    threads = [report_threads(clean.out, "lica", 64, limit) for limit in (0.1, 2, None)]
    assert threads[0] == 1 and 1 < threads[1] < 24 and threads[2] == 64
