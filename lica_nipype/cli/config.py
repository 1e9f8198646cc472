"""Options from a file."""

import tomllib
from pathlib import Path
from typing import Any

import yaml

from lica_nipype.bids.metadata import MAX_JSON_BYTES, decode, read_bytes, read_json
from lica_nipype.cli.parser import OPTIONS
from lica_nipype.errors import InputError, Problems


def _content(path: Path) -> Any:
    if path.suffix.lower() == ".json":
        return read_json(path)
    text = decode(read_bytes(path, MAX_JSON_BYTES), path)[0]
    is_yaml = path.suffix.lower() in (".yml", ".yaml")
    try:
        return yaml.safe_load(text) if is_yaml else tomllib.loads(text)
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        said = " ".join(str(error).split())
        raise InputError(
            f"{path} is not valid {'YAML' if is_yaml else 'TOML'}: {said}. Correct it."
        ) from None


def read_config(path: Path) -> dict[str, Any]:
    """Keys are the long options, with dashes or underscores."""
    content = _content(path)
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no options. Write one name and value for each.")
    options = {str(name).lstrip("-").replace("-", "_"): value for name, value in content.items()}
    problems = Problems()
    for name, value in options.items():
        items = value if isinstance(value, list) and OPTIONS.get(name) == () else [value]
        if name not in OPTIONS or name == "config_file":
            problems.add(f"{path}: there is no option called {name!r}. See lica-nipype --help.")
        elif value is None:
            continue
        elif isinstance(OPTIONS[name], bool) and not isinstance(value, bool):
            problems.add(f"{path}: {name} is {value!r}. Give true or false.")
        elif not all(isinstance(item, str | int | float) for item in items):
            problems.add(
                f"{path}: {name} holds a {type(value).__name__}. Give it as on the command line."
            )
        elif OPTIONS[name] is None and name not in ("nprocs", "omp_nthreads"):
            options[name] = str(value)
    problems.raise_any()
    return options
