"""The forest plot of one finding: its effect in the main analysis and in each variant."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from lica_nipype.figures.look import look
from lica_nipype.figures.style import FAINT, INK, MUTED, Page, short, styled
from lica_nipype.phrases import number, p_with_sign

_ROW = 0.24


def _remark(row: pd.Series) -> str:
    facts = [f"p {p_with_sign(row['p'])}"] if pd.notna(row["p"]) else []
    facts += [f"r = {number(row['network_r'], '.2f')}"] if pd.notna(row["network_r"]) else []
    return "; ".join(facts + ([row["note"]] if pd.notna(row["note"]) else []))


@styled
def plot_forest(title: str, rows: pd.DataFrame, units: str, is_share: bool) -> Figure:
    """Draw `rows` of the table of sensitivity, of which the first is the main analysis's."""
    width, height = look().inches, _ROW * len(rows)
    page = Page(height + 0.75)
    page.add_title(title)
    axes = page.add_panel(0.3 * width, 0.32, 0.32 * width, height)
    effect, low, high = rows[["effect", "ci_low", "ci_high"]].to_numpy(float).T
    places, colours = np.arange(len(rows)), [INK, *[look().colour(0)] * (len(rows) - 1)]
    axes.axvline(0, c=MUTED, lw=0.6)
    axes.axvspan(*np.nan_to_num([low[0], high[0]]), color=FAINT, alpha=0.35, lw=0)
    axes.hlines(places, low, high, colours, lw=1.3)
    axes.scatter(effect, places, 18, colours, marker="s", zorder=3)
    axes.set_yticks(places, [short(x, int(4.8 * width)) for x in rows["variant"]], c=INK, size=7)
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"effect {units}, with its 95% interval")
    axes.spines["left"].set_visible(False)
    axes.tick_params("y", length=0)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    if is_share:
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    if np.isnan(effect).all():  # An omnibus test has only p-values.
        axes.xaxis.set_visible(False)
    beside = {"transform": axes.get_yaxis_transform(), "va": "center", "c": MUTED, "size": 6.5}
    for place, (_, row) in enumerate(rows.iterrows()):
        axes.text(1.04, place, short(_remark(row), int(7.5 * width)), **beside)
    return page.figure
