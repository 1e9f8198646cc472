"""The plugins lean on Nipype's private parts, so a Nipype that lacks one must be noticed."""

import inspect

import pytest
from nipype.pipeline.plugins import base, multiproc

from lica_nipype import plugins

OVERRIDDEN = {
    "LinearPlugin": "",
    "MultiProcPlugin": "_prerun_check _postrun_check _send_procs_to_workers _submit_job "
    "_get_result _clear_task _report_crash",
    "SLURMPlugin": "_postrun_check _send_procs_to_workers _submit_job _is_pending _get_result "
    "_report_crash",
    "SLURMGraphPlugin": "_prerun_check _submit_graph _submit_job _submit_mapnode "
    "_local_hash_check _task_finished_cb",
}


@pytest.mark.parametrize(
    ("plugin", "name"), [(k, x) for k, own in OVERRIDDEN.items() for x in own.split()]
)
def test_nipype_still_has_the_method(plugin, name):
    ours = getattr(plugins, plugin)
    theirs = [x for x in ours.__mro__ if x.__module__.startswith("nipype.") and name in vars(x)]
    assert theirs, f"Nipype no longer has {name}, which {plugin} needs"
    counts = {len(inspect.signature(getattr(x, name)).parameters) for x in (ours, theirs[0])}
    assert len(counts) == 1, f"Nipype's {name} takes other arguments now"


@pytest.mark.parametrize("name", ["_status_callback", "_run_errors", "_task_obj", "_taskid"])
def test_nipype_still_uses_the_attribute(name):
    assert f"self.{name}" in inspect.getsource(base) + inspect.getsource(multiproc)
