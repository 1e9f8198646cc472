"""The manual's page of options, made from the parser."""

import argparse

from lica_nipype.cli.parser import build_parser

_HEAD = """# Options

    lica-nipype BIDS_DIR OUTPUT_DIR {participant,group} [options]

`participant` denoises each visit and stores its leading principal components: twice as many as
there are networks, or up to 80 with `-n auto`. `group` does the same for any visit that still
needs it, and then fits, tests and reports. The exit status is 0 when done, 1 if the run failed, and
2 if the arguments or inputs were refused.

Each long option may be spelt with underscores. In a `--config-file` the keys are the long options,
and paths are relative to the current folder.
"""


def _row(action: argparse.Action) -> str:
    values = action.metavar if isinstance(action.metavar, tuple) else [action.metavar or ""]
    usage = " ".join([", ".join(action.option_strings), *values]).strip()
    usage += " ..." * (action.nargs == "+")
    cells = (
        f"`{usage}`".replace("|", " or ").replace(",", ", ").replace(",  ", ", "),
        str(action.help),
    )
    return "| " + " | ".join(cells).replace("%%", "%").replace("|z|", "absolute z") + " |"


def options_page() -> str:
    lines = [_HEAD]
    for group in build_parser()._action_groups[1:]:
        shown = [action for action in group._group_actions if action.help != argparse.SUPPRESS]
        title = "General" if group.title == "options" else group.title
        lines += [f"## {title}", "", "| Option | Meaning |", "|---|---|", *map(_row, shown), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    print(options_page(), end="")
