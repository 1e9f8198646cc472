"""The manual's page of options, made from the parser."""

import argparse

from lica_nipype.cli.parser import build_parser

_HEAD = """# Options

    lica-nipype BIDS_DIR OUTPUT_DIR {participant,group} [options]

`participant` denoises each visit and stores its leading principal components: 2q of them, or up
to 80 with `-n auto`. It knows nothing of other people. `group` does what is missing of that, then
fits, tests and reports. The exit status is 0 when done, 1 if the run failed, and 2 if the arguments
or inputs were refused.

Each long option may be spelt with underscores. In a `--config-file` the keys are the long options,
and paths are relative to the current folder.
"""


def _row(action: argparse.Action) -> str:
    usage = " ".join([", ".join(action.option_strings), str(action.metavar or "")]).strip()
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
