"""Nodes that take their inputs from the settings and carry their needs."""

import os
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Node

from lica_nipype.settings import Settings
from lica_nipype.stages.sizing import Needs

PathLike = str | os.PathLike[str]
_FILES = ("covariates", "mask", "reference_maps", "bids_filter_file")


def settings_from(options: dict[str, Any]) -> Settings:
    """With absolute paths, since each node runs in a folder of its own."""
    files = {
        name: Path(options[name]).expanduser().absolute() for name in _FILES if options.get(name)
    }
    return Settings.from_options(options | files)


def ports(name: str, fields: list[str]) -> Node:
    return Node(IdentityInterface(fields, mandatory_inputs=False), name)


def step(
    kind: type,
    name: str,
    settings: Settings,
    needs: Needs | None,
    n_threads: int = 1,
    **inputs: Any,
) -> Node:
    """A node without `needs` is small, and runs without a job of its own."""
    interface = kind()
    names = interface.inputs.copyable_trait_names()
    given = {key: value for key, value in settings.options().items() if key in names} | inputs
    interface.inputs.trait_set(
        **{key: value for key, value in given.items() if value not in (None, [])}
    )
    memory = round(needs.memory_gb, 2) if needs else 0.5
    node = Node(interface, name, mem_gb=memory, n_procs=n_threads, run_without_submitting=not needs)
    node.plugin_args = {"minutes": needs.minutes if needs else 10}
    return node
