"""Making nodes that take their inputs from the settings and state the resources they need."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Node

from lica_nipype.errors import InputError
from lica_nipype.settings import SETTINGS, Settings
from lica_nipype.stages.sizing import Needs
from lica_nipype.store.dataset import check_ours
from lica_nipype.variants import one_by_one, variants_of

PathLike = str | os.PathLike[str]


def settings_from(options: dict[str, Any]) -> Settings:
    """Check the options. Paths are made absolute, since each node runs in a folder of its own."""
    absolute = {}
    for name in (k for k, x in SETTINGS.items() if x.is_path and k in options):
        paths = options[name] if isinstance(options[name], list | tuple) else [options[name]]
        if not all(isinstance(path, str | os.PathLike | None) for path in paths):
            raise InputError(f"{name} is not a path. Save the table or image, and give its file.")
        if options[name] not in SETTINGS[name].choices:
            absolute[name] = [Path(path).expanduser().absolute() for path in paths if path] or None
    settings = Settings.from_options(options | absolute)
    reviewing = replace(settings.reviewing, vary=one_by_one(settings.reviewing.vary))
    variants_of(settings := replace(settings, reviewing=reviewing))  # refuses bad values
    return settings


def checked_root(output_dir: PathLike | None) -> str | None:
    """Return the absolute path of an output folder, unless it holds another data set."""
    if not output_dir:
        return None
    check_ours(Path(output_dir))
    return str(Path(output_dir).absolute())


def ports(name: str, fields: list[str]) -> Node:
    """Return a workflow's inputnode or outputnode."""
    return Node(IdentityInterface(fields, mandatory_inputs=False), name)


def stage_node(
    kind: type, name: str, settings: Settings, needs: Needs | None, **inputs: Any
) -> Node:
    """Return a node of an interface. One without `needs` is small, and gets no job of its own."""
    interface = kind()
    names = interface.inputs.copyable_trait_names()
    given = {key: value for key, value in settings.options().items() if key in names} | inputs
    if "smoothing" not in settings.given:  # The interface's own default spares CIFTI.
        given.pop("smoothing", None)
    interface.inputs.trait_set(**{k: v for k, v in given.items() if v not in (None, [])})
    memory, minutes, n_threads = needs or Needs(0.1, 10)
    node = Node(interface, name, mem_gb=memory, n_procs=n_threads, run_without_submitting=not needs)
    node.plugin_args = {"minutes": minutes, "may_use_a_worker": True}
    return node
