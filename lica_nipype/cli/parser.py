"""The command line's arguments. It imports no numerical library, so that --help is quick."""

import argparse
from typing import Any, NoReturn

from lica_nipype import __version__
from lica_nipype.cli.options import EVERYDAY, GROUPS, OPTIONS
from lica_nipype.declarations import SURFACES, VARIATION, Option, flag, number
from lica_nipype.errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See lica-nipype --help, or --help-all.")


def _add(group: Any, name: str, option: Option) -> None:
    default, text = option.default, option.help
    shown = [*(alias for alias in option.aliases if not alias.startswith("--")), flag(name)]
    hidden = [alias for alias in (f"--{name}", *option.aliases) if alias not in shown]
    details: dict[str, Any] = {"dest": name, "default": None}
    if isinstance(default, bool):
        details["action"] = "store_true"
    else:
        details["metavar"] = option.metavar or "{" + ",".join(map(str, option.choices)) + "}"
        if option.metavar == SURFACES:
            details |= {"nargs": 2, "metavar": tuple(SURFACES.split())}
        elif isinstance(default, tuple):  # A contrast has spaces, so each needs its own flag.
            details |= (
                {"action": "append"}
                if option.metavar in ("TEXT", VARIATION)
                else {"action": "extend", "nargs": "+"}
            )
        elif option.repeats:
            details["action"] = "append"
        elif default is not None:
            text += f" (default: {default:{'g' * isinstance(default, float)}})"
        if option.is_number:
            details["type"] = number
    group.add_argument(*shown, help=text.replace("%", "%%"), **details)
    if hidden:
        group.add_argument(*hidden, help=argparse.SUPPRESS, **details)


class _ShortHelp(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        build_parser(is_short=True).print_help()
        parser.exit()


def build_parser(is_short: bool = False) -> argparse.ArgumentParser:
    """Return the parser. One that `is_short` has only the options that most users need."""
    parser = _Parser(
        prog="lica-nipype",
        usage="lica-nipype BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Longitudinal ICA of fMRIPrep output: brain networks, how they change over "
        "visits, and whether groups change differently.",
        epilog="--help-all lists the other options. " * is_short
        + "Exit status: 0 done, 1 the run failed, 2 the arguments or inputs were refused.",
        allow_abbrev=False,
        add_help=False,
    )
    parser.add_argument(
        "bids_dir",
        metavar="BIDS_DIR",
        help="fMRIPrep's or XCP-D's output, or the raw data set that holds it",
    )
    parser.add_argument("output_dir", metavar="OUTPUT_DIR", help="where the derivatives go")
    parser.add_argument(
        "analysis_level",
        choices=["participant", "group"],
        help="participant denoises and reduces each visit. group does the same for any visit that "
        "still needs it, and then fits, tests and reports",
    )
    parser.add_argument(
        "-h", "--help", action=_ShortHelp, nargs=0, help="show the options that most users need"
    )
    parser.add_argument("--help-all", action="help", help="show every option")
    parser.add_argument("--version", action="version", version=f"lica-nipype {__version__}")
    parser.add_argument(
        "-v",
        "--verbose",
        action="count",
        default=0,
        help="print each step as it ends, and tracebacks",
    )
    everyday = {"Common options": {name: OPTIONS[name] for name in EVERYDAY}}
    for title, options in (everyday if is_short else GROUPS).items():
        group = parser.add_argument_group(title)
        for name, option in options.items():
            _add(group, name, option)
    return parser
