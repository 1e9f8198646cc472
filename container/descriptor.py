"""Print the Boutiques descriptor, from the command's own argument parser."""

import argparse
import json
from typing import Any

from lica_nipype import __version__
from lica_nipype.cli.options import OPTIONS
from lica_nipype.cli.parser import build_parser, number
from lica_nipype.declarations import AUTO, CHOICE_OR_FILE, NETWORKS, SURFACES, Option

_FILE_METAVARS = ("FILE", "BIDS_DIR", NETWORKS, tuple(SURFACES.split()))
_POSITIONAL = Option(None, "")


def _kind(action: argparse.Action) -> dict[str, Any]:
    default = OPTIONS.get(action.dest, _POSITIONAL).default
    if action.nargs == 0:
        return {"type": "Flag"}
    if action.metavar in _FILE_METAVARS:
        return {"type": "File"}
    if action.type is number and default != AUTO:
        return {"type": "Number", "integer": not isinstance(default, float)}
    return {"type": "String"}


def _input(action: argparse.Action) -> dict[str, Any]:
    name, option = action.dest, OPTIONS.get(action.dest, _POSITIONAL)
    described = {
        "id": name,
        "name": name.replace("_", " "),
        "description": str(action.help).replace("%%", "%"),
        "value-key": f"[{name.upper()}]",
        "optional": bool(action.option_strings),
        **_kind(action),
    }
    if action.option_strings:
        described["command-line-flag"] = action.option_strings[-1]
    if (choices := action.choices or option.choices) and option.metavar != CHOICE_OR_FILE:
        described["value-choices"] = list(choices)
    if isinstance(option.default, tuple):
        described["list"] = True
        if isinstance(action.nargs, int):
            described |= {"min-list-entries": action.nargs, "max-list-entries": action.nargs}
        elif action.nargs is None:  # Each item needs the flag again.
            described["list-separator"] = f" {described['command-line-flag']} "
    return described


def descriptor() -> dict[str, Any]:
    parser = build_parser()
    inputs = [
        _input(action)
        for action in parser._actions
        if action.help != argparse.SUPPRESS and action.dest not in ("help", "help_all", "version")
    ]
    return {
        "name": parser.prog,
        "description": parser.description,
        "author": "The lica-nipype developers",
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(each["value-key"] for each in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "outputs", "name": "BIDS derivatives", "path-template": "[OUTPUT_DIR]"}
        ],
        "error-codes": [
            {"code": 1, "description": "The run failed."},
            {"code": 2, "description": "The arguments or inputs were refused."},
        ],
        "tags": {"domain": ["neuroimaging", "fmri"], "application-type": "bids"},
    }


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
