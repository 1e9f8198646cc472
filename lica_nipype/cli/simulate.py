"""`lica-simulate`: write a study with known truth."""

import argparse
import logging
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lica_nipype import __version__
from lica_nipype.declarations import Option, flag
from lica_nipype.errors import InputError
from lica_nipype.simulate import PRESETS, simulate
from lica_nipype.simulate.folder import PROGRAM, RECORD, read_settings
from lica_nipype.simulate.options import Options, PaperOptions, RealisticOptions

_SECTIONS = (
    ("every preset", Options),
    ("realistic and adni", RealisticOptions),
    ("study1, study2 and study3", PaperOptions),
)


def _argument(name: str, option: Option) -> dict[str, Any]:
    """Return the keywords of `add_argument` for one option."""
    text = option.help
    if isinstance(option.default, bool):
        return {"action": argparse.BooleanOptionalAction, "help": text}
    if choices := option.choices:
        return {"choices": choices, "help": f"{text} (default: {option.default})"}
    if isinstance(option.default, tuple):
        return {"type": int, "nargs": "+", "metavar": "N", "help": text}
    defaults = [f"{option.default:g}"]
    for preset, (_, values) in PRESETS.items():
        if values.get(name, option.default) != option.default:
            defaults.append(f"{preset} {values[name]:g}")
    kind = type(option.default)
    metavar = "N" if kind is int else "X"
    return {"type": kind, "metavar": metavar, "help": f"{text} (default: {'; '.join(defaults)})"}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=PROGRAM,
        usage="%(prog)s OUTPUT_DIR [options]",
        description="Write a longitudinal fMRI study with known truth, as a raw BIDS data set "
        "with derivatives/fmriprep and derivatives/truth.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("output_dir", type=Path, metavar="OUTPUT_DIR", help="new, empty, or an earlier simulation")
    add("--preset", choices=list(PRESETS), help="the kind of study (default: realistic)")
    about_file = f"options as JSON, such as a study's {RECORD}; the command line overrides them"
    add("--config-file", type=Path, metavar="FILE", help=about_file)
    add("--nprocs", type=int, default=2, metavar="N", help="number of threads (default: 2)")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    for title, kind in _SECTIONS:
        section = parser.add_argument_group(f"options of {title}")
        for name, option in kind.declared().items():
            if kind is Options or name not in Options.declared():
                names = [flag(name), *["--random-seed"] * (name == "seed")]
                section.add_argument(*names, **_argument(name, option))
    return parser


def _write(output_dir: Path, config_file: Path | None, nprocs: int, **given: Any) -> str:
    from lica_nipype.simulate import write_study

    if nprocs < 1:
        raise InputError(f"--nprocs is {nprocs}: give a whole number of 1 or more.")
    given = {name: value for name, value in given.items() if value is not None}
    options = read_settings(config_file) if config_file else {}
    if given.keys() & {"n_subjects", "group_sizes"}:
        options |= {"n_subjects": None, "group_sizes": None}
    try:
        study = simulate(**options | given)
    except InputError as error:
        source = f"{config_file}, with the command line: " if config_file else ""
        raise InputError(*(source + problem for problem in error.problems)) from error
    write_study(study, output_dir, nprocs)
    people = study.table["participant_id"].nunique()
    return f"Wrote {len(study)} scans of {people} people to {output_dir}"


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    logging.basicConfig(format="%(message)s")
    logging.getLogger("lica_nipype").setLevel(logging.INFO)
    try:
        print(_write(**vars(arguments)))
    except InputError as error:
        print(*(f"{PROGRAM}: {problem}" for problem in error.problems), sep="\n", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"{PROGRAM}: {error}. The study is incomplete: write it again.", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
