"""Workflow factories, and running workflows."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lica_nipype.workflows.group import init_group_wf
    from lica_nipype.workflows.participant import init_participant_wf
    from lica_nipype.workflows.study import init_lica_wf

__all__ = ["init_group_wf", "init_lica_wf", "init_participant_wf"]

# Resolved on first use, so that arguments are checked without waiting for Nipype.
_HOMES = {"init_group_wf": "group", "init_lica_wf": "study", "init_participant_wf": "participant"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
