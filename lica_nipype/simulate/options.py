"""The presets, and the options that vary them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from lica_nipype.declarations import Section, flag, setting
from lica_nipype.errors import InputError, Problems

MAX_NETWORKS = 20
FEWEST_VOLUMES = 20


def _option(default: Any, low: float, high: float, text: str) -> Any:
    return setting(default, text, bounds=(low, high))


@dataclass(frozen=True)
class Options(Section):
    """The options that every preset takes."""

    seed: int = _option(0, 0, 2**32 - 1, "the same seed gives the same study")
    n_subjects: int = _option(24, 1, 100_000, "number of people")
    n_networks: int = _option(8, 1, MAX_NETWORKS, "number of networks, q")
    n_volumes: int = _option(150, FEWEST_VOLUMES, 5000, "volumes in a run")
    repetition_time: float = _option(2.0, 0.1, 5.0, "seconds between volumes")

    def conflicts(self) -> Iterator[str]:
        """Yield a message for each combination of options that cannot be used."""
        yield from ()


@dataclass(frozen=True)
class RealisticOptions(Options):
    """Options of `realistic` and `adni`."""

    group_sizes: tuple[int, ...] = _option((), 1, 100_000, "people in each group, controls first")
    n_visits: int = _option(3, 1, 50, "planned visits, a year apart")
    n_runs: int = _option(1, 1, 20, "runs in a visit")
    voxel_size: float = _option(6.0, 2.0, 16.0, "voxel edge in mm")
    dropout: float = _option(0.2, 0.0, 0.95, "share of follow-up visits that are missed")
    effect: float = _option(0.3, -1.0, 1.0, "signal share lost by blob 1 of network 1; 0 for none")
    strength_effect: float = _option(0.0, -1.0, 0.9, "share of amplitude that network 2 loses")
    connectivity_effect: float = _option(
        0.0, -0.5, 0.5, "fall in the correlation between networks 3 and 4"
    )
    spread: float = _option(1.0, 0.0, 10.0, "ratio of group 2's map variability to group 1's")
    slope_spread: float = _option(0.0, 0.0, 1.0, "SD between people of each blob's change")
    irregular_months: bool = setting(False, "hold follow-up visits up to four months early or late")
    noise: float = _option(0.9, 0.0, 20.0, "SD of a typical voxel's noise, in percent of its mean")
    n_artefacts: int = _option(5, 0, 50, "average number of artefacts in a run")
    artefact_strength: float = _option(1.0, 0.0, 20.0, "scale of the artefacts")
    motion: float = _option(1.0, 0.0, 10.0, "scale of head motion; 0 for none")
    dummy_scans: int = _option(0, 0, 10, "bright volumes at the start of a run")
    global_signal: bool = setting(True, "add a brain-wide signal, as breathing does (default: on)")
    scanner: bool = setting(
        True, "add tissue contrast, uneven noise, vessels and rims (default: on)"
    )
    coil_visit: int = _option(0, 0, 50, "the visit that has another coil, from 1; 0 for none")
    coil_change: float = _option(0.1, 0.0, 0.5, "SD across the brain of the other coil's log gain")
    poor_visit: int = _option(0, 0, 50, "the visit with poor scans, from 1; 0 for every visit")
    poor_group: int = _option(0, 0, 100, "the group with poor scans, from 1; 0 for every group")
    poor_length: float = _option(1.0, 0.05, 1.0, "a poor run's length, as a share of the others'")
    poor_noise: float = _option(1.0, 1.0, 20.0, "a poor run's noise, as a multiple of the others'")
    file_format: str = setting(
        "nifti",
        "volumes, or 91,282 grayordinates, which --voxel-size does not change",
        choices=("nifti", "cifti"),
    )

    @property
    def poor_volumes(self) -> int:
        """The number of volumes in a poor run."""
        return round(self.poor_length * self.n_volumes)

    def conflicts(self) -> Iterator[str]:
        are_chosen = bool(self.poor_visit or self.poor_group)
        if are_chosen != (self.poor_length < 1 or self.poor_noise > 1):
            yield (
                "Poor scans need two things. Say which scans they are with --poor-visit or "
                "--poor-group, and how they are worse with --poor-length or --poor-noise."
            )
        for name in ("poor_visit", "coil_visit"):
            if (visit := getattr(self, name)) > self.n_visits:
                yield f"{flag(name)} is {visit}: choose one of the {self.n_visits} visits."
        if self.poor_volumes < FEWEST_VOLUMES:
            yield (
                f"--poor-length {self.poor_length:g} leaves {self.poor_volumes} volumes, and a run "
                f"needs {FEWEST_VOLUMES}. Raise it, or raise --n-volumes."
            )
        for name, needed in (("strength_effect", 2), ("connectivity_effect", 4)):
            if getattr(self, name) and self.n_networks < needed:
                yield (
                    f"{flag(name)} is planted in network {needed}, but --n-networks is "
                    f"{self.n_networks}. Ask for at least {needed} networks."
                )
        if self.group_sizes and sum(self.group_sizes) != self.n_subjects:
            yield (
                f"--group-sizes add up to {sum(self.group_sizes)}, but --n-subjects is "
                f"{self.n_subjects}. Give only one of them."
            )


@dataclass(frozen=True)
class PaperOptions(Options):
    """Options of `study1`, `study2` and `study3`."""

    tau2: float = _option(0.5, 0.0, 100.0, "visit variance, tau^2: 0.5 is low and 4 high")
    beta: float = _option(1.5, -100.0, 100.0, "mean covariate effect at the last visit")
    coverage: float = _option(0.1, 0.01, 0.5, "share of the image that a network covers")
    effect_share: float = _option(1.0, 0.0, 1.0, "share of a network that the covariate affects")

    def conflicts(self) -> Iterator[str]:
        if self.n_subjects < 4:
            yield f"--n-subjects is {self.n_subjects}: two groups of two need at least 4."


_ADNI_STUDY = {"n_subjects": 51, "n_networks": 14, "dropout": 0.0}
_ADNI_PROTOCOL = {"n_volumes": 140, "repetition_time": 3.0, "voxel_size": 3.0, "dummy_scans": 4}
PRESETS: dict[str, tuple[type[RealisticOptions] | type[PaperOptions], dict[str, Any]]] = {
    "realistic": (RealisticOptions, {}),
    "adni": (RealisticOptions, _ADNI_STUDY | _ADNI_PROTOCOL),
    "study1": (PaperOptions, {"n_subjects": 20, "n_networks": 3, "n_volumes": 200}),
    "study2": (PaperOptions, {"n_subjects": 40, "n_networks": 2, "n_volumes": 200, "beta": 0.75}),
    "study3": (PaperOptions, {"n_subjects": 10, "n_networks": 3, "n_volumes": 200}),
}


def resolve_options(preset: str, given: Mapping[str, Any]) -> RealisticOptions | PaperOptions:
    """Return a preset's options with `given` applied. A value of None keeps the default.

    All invalid values are reported in one error.
    """
    if not isinstance(preset, str) or preset not in PRESETS:
        raise InputError(f"There is no preset called {preset!r}: choose {', '.join(PRESETS)}.")
    kind, defaults = PRESETS[preset]
    values, problems = {name: x for name, x in given.items() if x is not None}, Problems()
    for name in sorted(values.keys() - kind.declared().keys()):
        choices = ", ".join(map(flag, kind.declared()))
        problems.add(f"The preset {preset} has no option {flag(name)}. It takes {choices}.")
    with problems.gather():
        options = kind.from_options(defaults | values)
    problems.raise_any()
    if (sizes := getattr(options, "group_sizes", ())) and "n_subjects" not in values:
        options = replace(options, n_subjects=sum(sizes))
    if conflicts := list(options.conflicts()):
        raise InputError(*conflicts)
    return options
