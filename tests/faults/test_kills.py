"""After a kill at any moment, the same command gives the same result."""

import os
import random
import signal
import time
from pathlib import Path

import pytest

from lica_nipype import load_results
from lica_nipype.interfaces import ppca_whitening
from lica_nipype.stages import fit as fitting
from lica_nipype.stages import test as inference
from lica_nipype.store import checkpoints
from tests.execution.commands import Command, differences, leftovers, run

KILLS = int(os.environ.get("LICA_TEST_KILLS", 6))
KILLED = -signal.SIGKILL
LINEAR = ("--plugin", "Linear")


def die_after(owner, name, calls=1, counts=lambda *arguments: True):
    """Makes the process that calls a function that often kill itself."""

    def prepare():
        original, seen = getattr(owner, name), []

        def fatal(*arguments, **keywords):
            result = original(*arguments, **keywords)
            seen.extend([None] * counts(*arguments))
            if len(seen) == calls:
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        setattr(owner, name, fatal)

    return prepare


def test_runs_killed_at_random_moments_resume_to_the_same_result(tiny, tmp_path):
    started = time.monotonic()
    run(tiny.study, tmp_path / "timed" / "out")
    seconds, generator = time.monotonic() - started, random.Random(0)
    kills = attempts = 0
    while kills < KILLS:
        out = tmp_path / str(attempts := attempts + 1) / "out"
        command = Command(tiny.study, out)
        command.process.join(moment := seconds * (kills + generator.random()) / KILLS)
        command.process.kill()
        command.ends(0, KILLED)
        if command.process.exitcode == 0:
            seconds *= 0.9
            continue
        kills += 1
        run(tiny.study, out)
        assert differences(out, tiny.out) == [], f"killed after {moment:.3f} s"
        assert leftovers(out) == []


@pytest.mark.parametrize(("owner", "name"), [(Path, "rename"), (os, "link")])
def test_a_kill_while_results_are_replaced_leaves_the_old_analysis(tiny, tmp_path, owner, name):
    out = tiny.copy_of_out(tmp_path)
    fatal = die_after(owner, name, 30)
    run(tiny.study, out, *LINEAR, "--random-seed", 1, prepare=fatal, status=KILLED)
    assert not list(out.glob("tpl-*/func/*_decomposition.json"))
    assert load_results(out).description["RandomSeed"] == 0
    assert differences(out, tiny.out) == []
    assert "The fit is unchanged" in run(tiny.study, out, "--random-seed", 1)
    assert leftovers(out) == []


def test_repeated_kills_leave_no_pile(tiny, tmp_path):
    out = tiny.copy_of_out(tmp_path)
    for owner, name in 2 * [(fitting, "write_visits")] + 2 * [(inference, "write_contrast")]:
        fatal = die_after(owner, name)
        run(tiny.study, out, *LINEAR, "--random-seed", 1, prepare=fatal, status=KILLED)
        assert len(list(out.glob(".lica/desc-lica/tree-*"))) == (1 if owner is fitting else 2)
        assert differences(out, tiny.out) == []
    abandoned, in_use = (out / f".{digit * 32}.part" for digit in "01")
    abandoned.touch()
    os.utime(abandoned, (0, 0))
    in_use.touch()
    assert "The fit is unchanged" in run(tiny.study, out, "--random-seed", 1)
    assert leftovers(out) == [in_use]


def die_after_checkpoints(count):
    def prepare():
        checkpoints.SECONDS_BETWEEN_SAVES = 0
        die_after(checkpoints.FileCheckpoints, "save", count)()

    return prepare


@pytest.mark.parametrize("method", ["blind-em", "exact-em"])
def test_a_fit_goes_on_from_its_checkpoint(tiny, tmp_path, method):
    whole, out = (tiny.copy_of_out(tmp_path / name) for name in ("whole", "killed"))
    options = ("--method", method, "--max-iter", 9, *LINEAR)
    run(tiny.study, whole, *options)
    run(tiny.study, out, *options, prepare=die_after_checkpoints(4), status=KILLED)
    assert "Resuming the fit after iteration 4" in run(tiny.study, out, *options)
    assert differences(out, whole) == []
    assert leftovers(out) == []


@pytest.mark.parametrize("fault", ["damaged", "of other settings"])
def test_an_unfit_checkpoint_is_passed_over(tiny, tmp_path, fault):
    out = tmp_path / "out"
    seed = ("--random-seed", int(fault == "of other settings"))
    run(tiny.study, out, *LINEAR, *seed, prepare=die_after_checkpoints(2), status=KILLED)
    [checkpoint] = out.glob(".lica/*/checkpoint-*")
    if fault == "damaged":
        checkpoint.write_bytes(checkpoint.read_bytes()[:500])
    assert "Resuming" not in run(tiny.study, out)
    assert differences(out, tiny.out) == []
    assert leftovers(out) == []


def test_a_killed_worker_ends_the_run_with_a_message(tiny, tmp_path):
    out = tmp_path / "out"
    said = run(tiny.study, out, prepare=die_after(ppca_whitening, "reduce_visit"), status=1)
    assert "_wf.reduce failed: its worker process was killed by signal 9" in said
    assert "Traceback" not in said
    assert str(next(out.glob("logs/crash-*reduce.txt"))) in said
    run(tiny.study, out)
    assert differences(out, tiny.out) == []
