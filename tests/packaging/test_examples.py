"""Every public function, class and interface is documented, and the examples run."""

import doctest
import inspect
from importlib import import_module

import pytest

import lica_nipype
from lica_nipype import interfaces, plugins, results, simulate, workflows
from lica_nipype.workflows import execution
from tests.execution.commands import inputs, tiny  # noqa: F401

PACKAGES = lica_nipype, interfaces, plugins, results, simulate, workflows, execution
PUBLIC = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
METHODS = {
    f"{owner.__name__}.{name}": member
    for owner in (results.Results, results.Plots, lica_nipype.LongitudinalICA)
    for name, member in vars(owner).items()
    if inspect.isfunction(member) and not name.startswith(("_", "set_"))
}
FUNCTIONS = {name: each for name, each in PUBLIC.items() if inspect.isfunction(each)} | METHODS
MODULES = sorted({each.__module__ for each in PUBLIC.values() if callable(each)})


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_describe_their_parameters_and_result(name):
    text, signature = inspect.getdoc(FUNCTIONS[name]), inspect.signature(FUNCTIONS[name])
    described = text.partition("Parameters\n---")[2]
    assert [x for x in signature.parameters if x != "self" and x not in described] == []
    assert "Returns\n---" in text or signature.return_annotation is None


@pytest.mark.parametrize("name", interfaces.__all__)
def test_interfaces_have_every_section(name):
    assert all(
        f"{x}\n    ---" in PUBLIC[name].__doc__ or f"{x}\n---" in PUBLIC[name].__doc__
        for x in ("Parameters", "Returns", "Examples")
    )


@pytest.mark.parametrize(
    "module", [x for x in MODULES if ">>>" in inspect.getsource(import_module(x))]
)
def test_the_examples_run(module, tiny, tmp_path, monkeypatch):  # noqa: F811
    """The examples may use these names, which stand for a small study and its analysis."""
    monkeypatch.chdir(tmp_path)
    names = {
        "bids_dir": tiny.study,
        "output_dir": tiny.out,
        "bold_files": inputs(tiny.study, "bold.nii.gz"),
        "confounds_files": inputs(tiny.study, "timeseries.tsv"),
        "reduced_files": sorted(tiny.out.glob("sub-*/*/func/*PCA_components.json")),
        "model_file": next(tiny.out.glob("tpl-*/func/*_model.npz")),
    }
    outcome = doctest.testmod(import_module(module), extraglobs=names)
    assert outcome.attempted > 0 == outcome.failed
