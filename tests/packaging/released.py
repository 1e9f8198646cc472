"""Describe the public interface. `released.json` is what this printed for the last release."""

import inspect
import json
from importlib import import_module

NAMES = {
    "lica_nipype": "InputError LicaWarning LongitudinalICA load_results",
    "lica_nipype.results": "Prediction Results load_results",
    "lica_nipype.interfaces": "ConfoundRegression EMFit Inference PPCAWhitening",
    "lica_nipype.workflows": "init_group_wf init_lica_wf init_participant_wf",
    "lica_nipype.workflows.execution": "Execution RunFailed check_execution read_plugin_file "
    "run_workflow",
    "lica_nipype.simulate": "simulate write_study",
}


def _parameters(function):
    parameters = enumerate(inspect.signature(function).parameters.values())
    for place, each in parameters:
        position = place if each.kind == each.POSITIONAL_OR_KEYWORD else each.kind.name
        yield f"({each.name}, {position}, {each.default!r})"


def _members(kind):
    """A class's own members, and those of its bases in this package."""
    own = (x for x in reversed(kind.__mro__) if x.__module__.startswith("lica_nipype"))
    return {name: member for base in own for name, member in vars(base).items()}


def _facts(thing):
    if hasattr(thing, "input_spec"):
        inputs = thing().inputs
        yield from (f".inputs.{k} = {v!r}" for k, v in inputs.get().items() if k != "release")
        yield from (f".outputs.{name}" for name in thing.output_spec().copyable_trait_names())
    elif inspect.isfunction(thing):
        yield from _parameters(thing)
    elif not issubclass(thing, Exception):
        if thing.__name__ != "Results":  # Only load_results makes one.
            yield from _parameters(thing)
        for name, member in _members(thing).items():
            if not name.startswith("_"):
                yield f".{name}"
                if inspect.isfunction(member):
                    yield from (f".{name}{each}" for each in _parameters(member))


def public_interface():
    """Return a line for each name, argument, default, trait and flag."""
    lines = []
    for module, names in NAMES.items():
        for name in names.split():
            facts = _facts(getattr(import_module(module), name))
            lines += [f"{module}.{name}{fact}" for fact in ("", *facts)]
    for command in ("parser", "simulate"):
        for action in import_module(f"lica_nipype.cli.{command}").build_parser()._actions:
            kind = action.nargs, getattr(action.type, "__name__", None)
            lines += [f"cli.{command} {flag} {kind}" for flag in action.option_strings]
    return sorted(lines)


if __name__ == "__main__":
    print(json.dumps(public_interface(), indent=0))
