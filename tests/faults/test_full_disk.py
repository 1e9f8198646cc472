"""A full disk leaves no half-written output and spoils no earlier result."""

import resource
import shutil
import subprocess

import pytest

from lica_nipype import load_results
from tests.execution.commands import contents, differences, leftovers, run


@pytest.fixture
def disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=12m", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("a small disk cannot be mounted: that needs root, and Linux")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def leave_free(disk, kilobytes):
    ballast = disk / "ballast"
    ballast.unlink(missing_ok=True)
    ballast.write_bytes(bytes(shutil.disk_usage(disk).free - 1024 * kilobytes))
    return ballast


def test_an_earlier_result_outlives_a_full_disk(tiny, disk, tmp_path):
    out = tiny.copy_of_out(disk)
    options = ("--random-seed", 1, "-w", tmp_path)
    for kilobytes in (0, 40, 300, 640):
        ballast = leave_free(disk, kilobytes)
        said = run(tiny.study, out, *options, status=1)
        assert f"No space left on device for {out}" in said
        assert "Traceback" not in said or "cannot be written" in said
        assert differences(out, tiny.out) == []
        assert list(out.rglob("*.part")) == []
    ballast.unlink()
    run(tiny.study, out, *options)
    assert load_results(out).description["RandomSeed"] == 1
    assert leftovers(out) == []


@pytest.mark.parametrize("kilobytes", [30, 900])
def test_a_first_run_that_fills_the_disk_leaves_only_whole_files(tiny, disk, kilobytes):
    """The work folder is on the same disk."""
    out, ballast = disk / "out", leave_free(disk, kilobytes)
    assert "No space left on device" in run(tiny.study, out, status=1)
    whole = contents(tiny.out)
    for path in out.glob("sub-*/*/func/*"):
        assert path.read_bytes() == whole[str(path.relative_to(out))]
    assert leftovers(out) == []
    ballast.unlink()
    run(tiny.study, out)
    assert differences(out, tiny.out) == []


def test_a_limit_on_file_size_spoils_nothing(tiny, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))

    out = tiny.copy_of_out(tmp_path)
    assert "File too large" in run(tiny.study, out, "--random-seed", 1, prepare=limit, status=1)
    assert differences(out, tiny.out) == []
    assert leftovers(out) == []
