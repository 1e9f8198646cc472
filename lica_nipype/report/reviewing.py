"""What stands beside a finding for a reviewer: its size, its reliability and its variants."""

from functools import cached_property

import numpy as np
import pandas as pd

from lica_nipype.analysis.opened import Analysis
from lica_nipype.analysis.values import cluster_means
from lica_nipype.phrases import count, listed, number, p_with_sign
from lica_nipype.report.summary import Finding
from lica_nipype.stats.measures import CLUSTERS
from lica_nipype.stats.measures.base import Row
from lica_nipype.stats.measures.reliability import Reliability
from lica_nipype.stats.significance import ALPHA

_VANISHED = 0.25
"""An effect has vanished if it is not significant and keeps less than this share of its size."""


def _fate(row: Row, effect: float) -> str:
    """Say what became of a finding in a variant in which it did not simply hold."""
    note, kept = row["note"] if pd.notna(row["note"]) else "", row["effect"] / effect
    if pd.isna(row["p"]):
        return f"with {row['variant']} it could not be tested ({note})"
    verb = "held"
    if row["p"] >= ALPHA:
        verb = "vanished" if kept < _VANISHED else "was not significant"
    elif kept < 0:
        verb = "reversed"
    facts = [
        f"{number(kept, '.0%')} of its size" * bool(pd.notna(kept)),
        f"p {p_with_sign(row['p'])}",
    ]
    return f"with {row['variant']} it {verb} ({'; '.join(filter(None, [*facts, note]))})"


def sensitivity_in_words(rows: pd.DataFrame, effect: float) -> str:
    """Say in one sentence whether a finding of size `effect` held in its variants, the `rows`."""
    kept = rows["effect"] / effect
    holds = (rows["p"] < ALPHA) & ~(kept < 0) & rows["note"].isna()
    clauses = [_fate(row, effect) for row in rows[~holds].to_dict("records")]
    if holds.any():
        sizes = dict.fromkeys(number(x, ".0%") for x in kept[holds].agg(["min", "max"]).dropna())
        facts = f"{' to '.join(sizes)} of its size; " * bool(sizes)
        largest = "largest " * bool(holds.sum() > 1) + f"p {p_with_sign(rows['p'][holds].max())}"
        clauses.insert(0, f"it held with {listed(rows['variant'][holds])} ({facts}{largest})")
    return f"Tested again in {count(len(rows), 'variant')}, uncorrected, {'; '.join(clauses)}."


class Reviewer:
    """Looks up an analysis's findings in its tables of reliability and sensitivity."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis

    @cached_property
    def _reliability(self) -> pd.DataFrame:
        return self._analysis.reliability.set_index(["measure", "name"]).sort_index()

    @cached_property
    def _sensitivity(self) -> pd.DataFrame:
        return self._analysis.sensitivity

    def variants(self, row: Row) -> pd.DataFrame:
        """Return a finding's rows in the table of sensitivity."""
        keys = ["contrast", "measure", "name"]
        return self._sensitivity[(self._sensitivity[keys] == [row[x] for x in keys]).all(axis=1)]

    def forest(self, row: Row) -> pd.DataFrame:
        """Return those rows, after one for the main analysis."""
        main = {**row, "variant": "main analysis", "network_r": np.nan, "note": None}
        return pd.DataFrame([main, *self.variants(row).to_dict("records")])

    def _icc(self, finding: Finding) -> str:
        row, model = finding.row, self._analysis.model
        if row["measure"] == CLUSTERS.name:
            means = cluster_means(model, finding.result)[row["name"]]
            subject, found = "the cluster's mean", Reliability(model.design).of(means[:, None])[0]
        else:
            subject, found = "the measure", self._reliability.loc[row["measure"], row["name"]]
        icc, low, high = (number(x, ".2f") for x in found)
        return f"Between visits, {subject} had an ICC of {icc} (95% interval {low} to {high})."

    def remarks(self, finding: Finding) -> str:
        """Return sentences on a finding's d, its ICC and its variants, for those that it has."""
        row, text = finding.row, []
        if pd.notna(row["d"]):
            text.append(f"The standardised effect was d = {number(row['d'], '#.3g').rstrip('.')}.")
        if len(self._reliability):
            text.append(self._icc(finding))
        if len(rows := self.variants(row)):
            text.append(sensitivity_in_words(rows, row["effect"]))
        return " ".join(text)
