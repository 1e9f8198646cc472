"""Replacing an analysis is all or nothing."""

import errno
import json
import os
import shutil
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from lica_nipype import InputError, load_results
from lica_nipype.report import page
from lica_nipype.store.drafts import publish
from lica_nipype.store.names import analysis_files
from tests.execution.commands import OPTIONS, differences, leftovers, run
from tests.faults.test_full_disk import disk  # noqa: F401

OPERATIONS = [(os, name) for name in ("rename", "replace", "link", "unlink", "mkdir", "rmdir")]
OPERATIONS += [(shutil, "copyfile"), (Path, "write_text")]
WITH_REPORT = [option for option in OPTIONS if option != "--no-report"]
LINEAR = ("--plugin", "Linear")


def files_of(root):
    found = ((folder, name) for folder, _, names in os.walk(root) for name in names)
    paths = (Path(folder, name) for folder, name in found if ".lica" not in folder)
    return {str(x.relative_to(root)): x.read_bytes() for x in paths if x.name[0] != "."}


@pytest.fixture(scope="module")
def two_analyses(tiny, tmp_path_factory):
    """Each has a person whom the other lacks. The reductions are left out, to save time."""
    found = []
    for seed, people in enumerate((["01", "02"], ["02", "03"])):
        out = tiny.copy_of_out(tmp_path_factory.mktemp("analysis"))
        options = "-n 3 --no-report --n-permutations 0 --session-label 1 --random-seed".split()  # noqa: SIM905
        with_test = ["--predict", f"at{seed}: [session=1]", "--participant-label", *people]
        run(tiny.study, out, usual=[*options, seed, *with_test])
        draft = out.with_name("draft")
        for path in (*analysis_files(out, "lica"), out / "logs/desc-lica_settings.json"):
            (draft / path.relative_to(out)).parent.mkdir(parents=True, exist_ok=True)
            path.rename(draft / path.relative_to(out))
        found.append(draft)
    return found


@pytest.mark.parametrize("goes_on_failing", [False, True])
def test_each_file_operation_fails_in_turn(two_analyses, tmp_path, goes_on_failing):
    (old, new), outcomes = two_analyses, []
    expected = files_of(old), files_of(new)
    for failing in count():
        out, calls = shutil.copytree(old, tmp_path / str(failing), copy_function=os.link), count()

        def faulty(function, failing=failing, calls=calls):
            def call(*arguments, **options):
                if (number := next(calls)) == failing or (goes_on_failing and number > failing):
                    raise OSError(errno.EIO, "Input/output error")
                return function(*arguments, **options)

            return call

        with pytest.MonkeyPatch.context() as patch, suppress(OSError):
            for owner, name in OPERATIONS:
                patch.setattr(owner, name, faulty(getattr(owner, name)))
            publish(new, out, "lica", analysis_files(out, "lica"), {})
        outcomes.append(load_results(out).description["RandomSeed"])
        assert files_of(out) == expected[outcomes[-1]], f"operation {failing}"
        if next(calls) <= failing:
            break
    assert len(outcomes) > 100 and outcomes.count(0) > 30 and outcomes[-1] == 1
    assert leftovers(out) == []


def test_a_journal_cannot_reach_other_files(tiny, tmp_path):
    out, victim = tiny.copy_of_out(tmp_path), tmp_path / "desc-lica_notes.txt"
    victim.touch()
    next(out.glob("tpl-*/func/*_decomposition.json")).unlink()
    journal = {"Token": 1, "Old": [], "New": [f"../{victim.name}"], "IsDone": False}
    (out / ".lica/replacing-lica.json").write_text(json.dumps(journal))
    with pytest.raises(InputError, match="lists files that are not of this analysis"):
        load_results(out)
    assert victim.exists()


def test_the_groups_folder_may_be_a_link_to_another_disk(tiny, disk, tmp_path):  # noqa: F811
    out, group = tiny.copy_of_out(tmp_path), next(tiny.out.glob("tpl-*")).name
    (out / group).symlink_to(shutil.move(out / group, disk))
    run(tiny.study, out, "--random-seed", 1)
    assert load_results(out).description["RandomSeed"] == 1 and (out / group).is_symlink()
    run(tiny.study, out)
    assert differences(out, tiny.out) == []


def test_a_report_that_fails_leaves_nothing_of_the_old_analysis(tiny, tmp_path):
    out = tiny.copy_of_out(tmp_path)
    run(tiny.study, out, "--reports-only", usual=[])
    before = files_of(out)

    def break_the_page():
        page._render = None

    run(tiny.study, out, "--reports-only", usual=[], prepare=break_the_page, status=1)
    assert files_of(out) == before
    run(tiny.study, out, "--random-seed", 1, usual=WITH_REPORT, prepare=break_the_page, status=1)
    settings = json.loads((out / "logs/desc-lica_settings.json").read_text())
    assert settings["random_seed"] == load_results(out).description["RandomSeed"] == 1
    assert not [x for x in files_of(out) if x.endswith((".html", ".svg", ".md", ".bib"))]


@pytest.fixture
def shared(tiny):
    """A study and its analysis that belong to one user, in a place that another can reach."""
    if os.geteuid():
        pytest.skip("running as another user needs root")
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o777)
        study, out = tiny.copy_of_study(folder), tiny.copy_of_out(folder)
        for path in (out, *out.rglob("*")):
            path.chmod(0o777 if path.is_dir() else 0o644)
        yield study, out


def as_another_user():
    os.setuid(54321)


def test_another_user_replaces_an_analysis_in_a_shared_folder(shared):
    study, out = shared
    run(study, out, *LINEAR, "--random-seed", 1, prepare=as_another_user)
    assert load_results(out).description["RandomSeed"] == 1
    assert leftovers(out) == []


@pytest.mark.parametrize(
    ("mode", "status", "words"),
    [(0o755, 2, "read-only for you, so nothing is replaced"), (0o1777, 1, "chmod -R g+w")],
)
def test_a_folder_whose_files_cannot_be_replaced_spoils_nothing(tiny, shared, mode, status, words):
    """In a sticky folder, a user may add files, but not touch those of others."""
    study, out = shared
    (folder := out / "sub-04/ses-1/func").chmod(mode)
    said = run(study, out, *LINEAR, "--random-seed", 1, prepare=as_another_user, status=status)
    assert words in said and str(folder) in said
    assert differences(out, tiny.out) == []
