"""Which visits and runs are left out, and why."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from lica_nipype.errors import InputError, warn
from lica_nipype.phrases import some
from lica_nipype.settings import Fitting
from lica_nipype.store.reductions import VisitRecord

MEASURES = ("noise", "spikes", "clipped", "wrapped", "rounding", "missing")
"""What screening measures in each run, as the QC table names it."""


class Exclusions:
    """The visits that cannot be used. It starts from what denoising left of each."""

    def __init__(self, records: Sequence[VisitRecord], settings: Fitting) -> None:
        self.records = records
        self.reasons: dict[int, str] = {}
        """For whole visits. A single run's reason is in its record."""
        self._unmodelled: set[int] = set()
        needed = settings.fewest_dimensions
        for index, record in enumerate(records):
            runs = record.usable_runs
            left = min(len(record.eigenvalues) or math.inf, sum(run.n_dimensions for run in runs))
            if not runs:
                self.reasons[index] = "no usable run"
            elif left < needed:
                advice = f"; {runs[0].alternatives}" * bool(runs[0].alternatives)
                self.reasons[index] = (
                    f"too few dimensions: {left} are left and {needed} needed{advice}"
                )

    @property
    def included(self) -> list[int]:
        return [index for index in range(len(self.records)) if index not in self.reasons]

    def leave_unmodelled(self, index: int, reason: str) -> None:
        """Leave a visit out for a reason that does not count towards --max-excluded."""
        self.reasons[index] = reason
        self._unmodelled.add(index)

    def visits(self) -> list[dict[str, Any]]:
        """Return the included visits, as `read_design` takes them."""
        records = (self.records[index] for index in self.included)
        return [
            {
                "subject": r.visit[0],
                "session": r.visit[1],
                "mean_fd": r.mean_fd,
                "log_dimensions": math.log(sum(run.n_dimensions for run in r.usable_runs)),
                "repetition_time": fmean(run.repetition_time for run in r.usable_runs),
                "level": r.mean_signal,
                "measures": r.measures,
                "acquisition": r.acquisition,
            }
            for r in records
        ]

    def unusable_runs(self) -> list[str]:
        return [
            f"{run.source} ({run.excluded or self.reasons[index]})"
            for index, record in enumerate(self.records)
            for run in record.runs
            if run.excluded or (index in self.reasons and index not in self._unmodelled)
        ]

    def check(self, largest_share: float) -> None:
        lost, total = self.unusable_runs(), sum(len(record.runs) for record in self.records)
        if len(self.included) < 2:
            raise InputError(
                f"{len(self.included)} of {len(self.records)} visits can be used, and a group "
                f"analysis needs two. {'Unusable: ' + some(lost, 5) + '. ' if lost else ''}"
                "Select more visits, or mend those causes."
            )
        if len(lost) > largest_share * total + 1e-9:
            raise InputError(
                f"{len(lost)} of {total} runs are unusable, more than --max-excluded "
                f"{largest_share:g} allows: {some(lost, 5)}. Mend those causes, or accept "
                f"the loss with --max-excluded {min(1, len(lost) / total + 0.005):.2f}."
            )

    def announce(self) -> None:
        if lost := self.unusable_runs():
            total = sum(len(record.runs) for record in self.records)
            warn(f"{len(lost)} of {total} runs are left out: {some(lost, 5)}.")

    def rows(self, measures: dict[int, dict[str, Any]]) -> list[dict[str, Any]]:
        """Return the QC table: a row for each run, with its visit's `measures`."""
        return [
            {
                "participant_id": f"sub-{record.visit[0]}",
                "session_id": record.visit[1] and f"ses-{record.visit[1]}",
                "source": run.source,
                "included": not (run.excluded or index in self.reasons),
                "reason": run.excluded or self.reasons.get(index),
                "n_volumes": run.n_volumes,
                "repetition_time": run.repetition_time,
                "n_dummy": run.n_dummy,
                "n_censored": run.n_censored,
                "seconds_kept": run.seconds_kept,
                "mean_fd": run.mean_fd,
                "n_dimensions": run.n_dimensions,
                "visit_dimensions": len(record.eigenvalues),
                "minka_order": record.minka_order,
                **dict.fromkeys(("coverage", "resampled", "fit")),
                **measures.get(index, {}),
                "n_bad_volumes": len(run.bad_volumes),
                "n_empty_voxels": run.n_empty,
                "n_wild_voxels": run.n_wild,
                **{name: run.measures.get(name) for name in MEASURES},
            }
            for index, record in enumerate(self.records)
            for run in record.runs
        ]
