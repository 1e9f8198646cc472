"""The last lines of a group run: what was found, and what to beware of."""

import textwrap
from collections.abc import Iterator
from pathlib import Path

from lica_nipype.analysis.opened import Analysis
from lica_nipype.arrays import threads
from lica_nipype.errors import collect_warnings
from lica_nipype.phrases import count, printable
from lica_nipype.report import summary
from lica_nipype.stats.significance import ALPHA

_MOST_PLACES, _MOST_WARNINGS = 4, 5
_WIDTH = 100


def _item(text: str, mark: str) -> str:
    return textwrap.fill(
        printable(text),
        _WIDTH,
        initial_indent=f"  {mark} ",
        subsequent_indent=" " * (3 + len(mark)),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _findings(analysis: Analysis) -> Iterator[str]:
    if (analysis.findings["p_study"] < ALPHA).any():
        naming = analysis.naming()
        places = summary.findings_by_place(analysis, naming.names)
        for number, (first, *others) in enumerate(places[:_MOST_PLACES], start=1):
            more = f" The same place gave {count(len(others), 'more finding')}." * bool(others)
            yield _item(f"{first.sentence} {first.verdict}{more}", f"{number}.")
        if len(places) > _MOST_PLACES:
            yield _item(f"The report has {count(len(places) - _MOST_PLACES, 'more place')}.", "-")
    elif analysis.has_p_study and (bounds := summary.ruled_out(analysis, analysis.naming().names)):
        yield _item(bounds, "-")
    if n_exploratory := summary.count_exploratory(analysis):
        yield _item(
            f"{count(n_exploratory, 'exploratory result')} passed only a more lenient correction.",
            "-",
        )


def closing_lines(root: Path, desc: str) -> str:
    """Return the summary of the finished analysis in `root`."""
    with threads(1), collect_warnings(quietly=True):
        analysis = Analysis.open(root, desc)
        lines = [
            f"{summary.who_was_analysed(analysis)} {summary.headline(analysis)}",
            *_findings(analysis),
        ]
        lines += [_item(text, "-") for text in summary.balance_and_flow(analysis)]
        if adjustments := summary.adjustments(analysis):
            lines.append(_item(adjustments, "-"))
    if warnings := analysis.description.warnings:
        lines.append(
            f"There {'was' if len(warnings) == 1 else 'were'} {count(len(warnings), 'warning')}:"
        )
        lines += [_item(text, "-") for text in warnings[:_MOST_WARNINGS]]
        if len(warnings) > _MOST_WARNINGS:
            lines.append(_item("The others are above, and in the report.", "-"))
    return "\n".join(lines)
