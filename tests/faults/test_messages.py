"""What the system refuses gets its cause and remedy, and one cause is said once."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from lica_nipype.cli import command
from lica_nipype.errors import merged
from lica_nipype.stages import fit
from lica_nipype.store.locks import locked
from tests.execution.commands import Command, eventually, inputs, run


@pytest.mark.parametrize(("owner", "name"), [(fit, "estimate"), (command, "make_plan")])
def test_running_out_of_memory(tiny, tmp_path, owner, name):
    def exhaust():
        setattr(owner, name, lambda *_: np.ones(2**55))

    said = run(
        tiny.study, tiny.copy_of_out(tmp_path), "--random-seed", 1, prepare=exhaust, status=1
    )
    assert (
        "Memory ran out (Unable to allocate 256. PiB" in said and "lower --mem or --nprocs" in said
    )


def test_a_lock_names_its_holder(tiny, tmp_path):
    out, gate = tiny.copy_of_out(tmp_path), tmp_path / "gate"
    waiting = Command(tiny.study, out, prepare=lambda: eventually(gate.exists))
    with locked(out, "group-lica"):
        gate.touch()
        eventually(lambda: "Waiting for another run" in waiting.said)
    said = waiting.ends()
    assert f"(process {os.getpid()} on " in said and "another --desc or OUTPUT_DIR" in said


def test_a_folder_that_moves_during_the_run(tiny, tmp_path):
    out = tiny.copy_of_out(tmp_path)

    def move_while_fitting():
        original = fit.save_arrays
        fit.save_arrays = lambda *given: (original(*given), shutil.move(out, tmp_path / "moved"))

    said = run(tiny.study, out, "--random-seed", 1, prepare=move_while_fitting, status=2)
    assert "If its folder was moved, give the present path" in said


def test_a_path_that_the_locale_cannot_encode(tiny, tmp_path):
    out = tmp_path / os.fsdecode(b"r\xe9sultats")  # Latin-1, where the locale is not
    said = run(tiny.study, out, status=2)
    assert "r\\udce9sultats" in said and "the locale cannot encode" in said and "LC_ALL" in said
    assert not out.exists()


def test_one_cause_is_one_message_with_a_count(tiny, tmp_path):
    study = tiny.copy_of_study(tmp_path)
    tables = list(map(Path, inputs(study, "timeseries.tsv")))
    for path in tables:
        path.write_text(path.read_text().replace("\tcsf\t", "\tother\t", 1))
    [line] = run(study, tmp_path / "out", status=2).splitlines()
    assert "has no values for csf" in line and "12 cases" in line and tables[-1].name in line
    assert run(study, tmp_path / "out", "-v", status=2).count("has no values for csf") == 12


def test_so_it_is_for_warnings(tiny, tmp_path):
    study = tiny.copy_of_study(tmp_path)
    for path in map(Path, inputs(study, "timeseries.tsv")):
        lines = path.read_text().splitlines()
        path.write_text(
            "\n".join([lines[0] + "\tcsf", *(x + "\tn/a" for x in lines[1:])]).replace(
                "\tcsf\t", "\tother\t", 1
            )
        )
    said = run(study, tmp_path / "out", level="participant")
    assert said.count("denoised without") == 1 and "The same holds in 12 cases" in said


def test_other_causes_stay_apart():
    texts = [f"/data/sub-0{n}/a.tsv is {how}." for n, how in enumerate(["empty", "cut", "empty"])]
    texts += [f"--smoothing is {n}." for n in range(3)]
    assert sorted(merged(texts)) == sorted(texts)
