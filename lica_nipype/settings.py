"""The settings of an analysis, in one frozen dataclass for each section of `--help`.

Each setting is declared here once, with its default, its limits and its help text. The command's
options and the inputs of the Nipype interfaces are made from that.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from lica_nipype.declarations import (
    AUTO,
    CHOICE_OR_FILE,
    NETWORKS,
    SURFACES,
    VARIATION,
    Option,
    Section,
    setting,
)
from lica_nipype.errors import InputError, Problems, warn

MAX_COMPONENTS = 200
MAX_CURVE_FREEDOM = 10
NO_DENOISING = {"nuisance_regressors": "none", "fd_thresh": 0.0, "lower_bpf": 0.0, "upper_bpf": 0.0}
PLUGINS = ("MultiProc", "Linear", "SLURM", "SLURMGraph")


@dataclass(frozen=True)
class Selection(Section):
    """Which runs are analysed."""

    title = "Selecting runs"
    derivatives: tuple[str, ...] = setting(
        (),
        "fMRIPrep's or XCP-D's output folder, if it is not BIDS_DIR or under BIDS_DIR/derivatives",
        "[NAME=]PATH",
        aliases=("-d",),
    )
    scans: str | None = setting(
        None,
        "a table of any other pipeline's images: participant_id, session_id, bold and optionally "
        "mask, confounds and repetition_time. A scan without confounds counts as denoised",
        "FILE",
    )
    participant_label: tuple[str, ...] = setting(
        (), "the people to analyse, with or without sub-", "LABEL"
    )
    session_label: tuple[str, ...] = setting((), "the sessions to analyse, baseline first", "LABEL")
    task_id: str | None = setting(
        None, "the task to analyse (default: the only one, or rest)", "LABEL", aliases=("-t",)
    )
    space: str | None = setting(
        None,
        "the template space, optionally followed by :res-N or :cohort-N (default: the only one, "
        "or MNI152NLin2009cAsym)",
        "LABEL",
    )
    bids_filter_file: str | None = setting(
        None, "a JSON file of pybids filters for the BOLD files, as in fMRIPrep", "FILE"
    )
    bids_database_dir: str | None = setting(
        None,
        "a folder with pybids' saved index of the input. If it has none, one is saved there",
        "DIR",
    )
    file_format: str = setting(
        "nifti", "analyse volumes (nifti) or grayordinates (cifti)", choices=("nifti", "cifti")
    )


@dataclass(frozen=True)
class Denoising(Section):
    """What is removed from a run before it is reduced."""

    title = "Denoising"
    nuisance_regressors: str = setting(
        "36P",
        "the set of confounds to remove. With none, no confounds file is needed",
        choices=("36P", "24P", "acompcor", "acompcor_gsr", "none"),
    )
    fd_thresh: float = setting(
        0.5,
        "censor volumes whose framewise displacement is above this; 0 censors none",
        "MM",
        bounds=(0.0, 1000.0),
    )
    dummy_scans: int | Literal["auto"] = setting(
        AUTO,
        "volumes to drop from the start of each run; auto uses fMRIPrep's count",
        "N|auto",
        bounds=(0, 10_000),
    )
    min_time: float = setting(
        120.0, "leave out runs that have fewer seconds after censoring", "S", bounds=(0.0, 1e6)
    )
    lower_bpf: float = setting(
        0.01, "remove frequencies below this; 0 keeps them", "HZ", bounds=(0.0, 100.0)
    )
    upper_bpf: float = setting(
        0.0,
        "remove frequencies above this; 0 keeps them. The L-ICA paper used 0.1",
        "HZ",
        bounds=(0.0, 100.0),
    )
    smoothing: float = setting(
        6.0,
        "FWHM of the Gaussian kernel; 0 for none. CIFTI is smoothed, along the surface, only if "
        "this is given",
        "MM",
        bounds=(0.0, 50.0),
    )
    band_stop_min: float = setting(
        0.0,
        "filter breathing out of the motion parameters, from this many breaths a minute, before "
        "the regressors and the displacement are computed; 0 filters nothing",
        "BPM",
        bounds=(0.0, 1000.0),
    )
    band_stop_max: float = setting(
        0.0,
        "the end of that band; 0 removes everything faster than --band-stop-min",
        "BPM",
        bounds=(0.0, 1000.0),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.band_stop_max and not 0 < self.band_stop_min < self.band_stop_max:
            raise InputError(
                f"--band-stop-max {self.band_stop_max:g} needs a lower --band-stop-min. Give both "
                "in breaths a minute, such as 12 and 18 for adults."
            )
        if 0 < self.upper_bpf <= self.lower_bpf:
            raise InputError(
                f"--lower-bpf {self.lower_bpf:g} is not below --upper-bpf {self.upper_bpf:g}, so "
                "no frequency would remain. Lower the first or raise the second."
            )


def _seed() -> Any:
    text = "the seed of the random starts and of resampling. The same seed gives the same result"
    return setting(0, text, "N", bounds=(0, 2**32 - 1))


@dataclass(frozen=True)
class Fitting(Section):
    """How the networks are estimated."""

    title = "Fitting"
    from_template: ClassVar[bool] = False
    n_components: int | Literal["auto"] = setting(
        AUTO,
        "the number of networks; auto estimates it from the data",
        "N|auto",
        bounds=(1, MAX_COMPONENTS),
        aliases=("-n",),
    )
    method: str = setting(
        "blind-em",
        "how the networks are estimated. blind-em does not look at covariates or visits. exact-em "
        "and subspace-em replicate the L-ICA paper, but their p-values are too small on real data",
        choices=("blind-em", "exact-em", "subspace-em", "dual-regression"),
    )
    voxel_scale: str = setting(
        "noise",
        "noise divides each voxel by its mean in that scan, and weighs it by the study's noise. "
        "none keeps the scanner's units, in which a change of coil passes for a change of network",
        choices=("noise", "none"),
    )
    map_scale: str = setting(
        "shape",
        "shape tests where a network lies, whatever its strength, and with blind-em is corrected "
        "for each scan's noise. signal tests maps in the units of the BOLD signal",
        choices=("shape", "signal"),
    )
    n_states: int = setting(
        3,
        "Gaussians that describe a map's values: background, positive and, with 3, negative",
        choices=(2, 3),
    )
    n_restarts: int = setting(
        10,
        "the number of random starts; blind-em makes five times as many. The L-ICA paper used 20",
        "N",
        bounds=(1, 1000),
    )
    max_iter: int = setting(
        500, "stop the fit after this many iterations", "N", bounds=(1, 100_000)
    )
    random_seed: int = _seed()
    networks: str | None = setting(
        None,
        "keep the networks fixed: the output folder of a finished analysis, or a 4D NIfTI or "
        "dscalar image of published maps. -n follows from it",
        NETWORKS,
    )

    def for_networks(self, q: int, from_template: bool) -> "Fitting":
        """Return these settings for q fixed networks, which began as a template or as a fit."""
        if self.n_components not in (AUTO, q) or q > MAX_COMPONENTS:
            raise InputError(
                f"--networks holds {q} maps. Give at most {MAX_COMPONENTS}, and leave out -n, "
                "which follows from them."
            )
        if self.method != "blind-em":
            raise InputError(
                f"--method {self.method} finds its own networks. Leave out --networks, or --method."
            )
        kind = _TemplateFitting if from_template else Fitting
        return kind.from_options(self.options() | {"n_components": q})

    def on_scale_of(self, stored: str, what: str, is_given: bool = False) -> Self:
        """Return these settings with the --voxel-scale that `what` was `stored` on.

        Only the default gives way. `is_given` says that the user named it.
        """
        if stored == self.voxel_scale:
            return self
        if is_given or not self.scales_voxels:
            raise InputError(
                f"--voxel-scale is {self.voxel_scale}, but {what} were made with {stored}. Give "
                f"--voxel-scale {stored}, or make them again from the images."
            )
        warn(
            f"Voxels stay in the scanner's units (--voxel-scale none), because {what} were made "
            "so. A change of coil can then pass for a change of network. To avoid that, make them "
            "again from the images."
        )
        return replace(self, voxel_scale=stored)

    @property
    def projects(self) -> bool:
        """Whether the networks are those of a finished analysis, and not a template's or new."""
        return self.networks is not None and not self.networks.lower().endswith((".nii", ".nii.gz"))

    @property
    def sees_design(self) -> bool:
        """Whether the method uses covariates and visits to estimate the mixing matrices."""
        return self.method in ("exact-em", "subspace-em")

    @property
    def scales_voxels(self) -> bool:
        """Whether voxels are put on one scale, or stay in the scanner's units."""
        return self.voxel_scale == "noise"

    @property
    def corrects_noise(self) -> bool:
        """Whether the maps that are tested are corrected for each scan's noise."""
        return self.method == "blind-em" and self.map_scale == "shape"

    @property
    def fewest_dimensions(self) -> int:
        """The number of dimensions that denoising must leave a visit, or it is left out."""
        if self.n_components == AUTO:
            return 10
        return min(10, self.n_components) if self.from_template else self.n_components

    @property
    def stored_dimensions(self) -> int:
        """The number of principal components that are stored for each visit."""
        if self.n_components == AUTO:
            return 80
        return max(2 * self.n_components, 40 * self.from_template)


class _TemplateFitting(Fitting):
    """A template may have more maps than a scan has dimensions, or only a few of its networks."""

    from_template = True


@dataclass(frozen=True)
class Sample(Section):
    """Which voxels and covariates the group analysis uses, and how many runs it may lose."""

    title = "Sample"
    covariates: str | tuple[str, ...] | None = setting(
        None,
        "a TSV, CSV or xlsx table with a row for each participant, or for each participant and "
        "session. May be repeated (default: participants.tsv, the sessions tables and phenotype/)",
        "FILE",
        repeats=True,
    )
    id_column: str | None = setting(
        None, "the tables' column of people (default: the one that matches the folders)", "NAME"
    )
    session_column: str | None = setting(
        None, "the tables' column of visits (default: the one that matches the folders)", "NAME"
    )
    exclude: str | None = setting(
        None,
        "a table of what to leave out: participant_id and optionally session_id, run and reason",
        "FILE",
    )
    mask: str | None = setting(
        None, "the voxels to analyse (default: those that 95% of the scans cover)", "FILE"
    )
    max_excluded: float = setting(
        0.2, "stop if more than this share of the runs cannot be used", "SHARE", bounds=(0.0, 1.0)
    )
    surfaces: tuple[str, ...] = setting(
        (),
        "the two midthickness meshes (.surf.gii) of CIFTI data (default: HCP's average, for fsLR "
        "32k)",
        SURFACES,
    )

    @property
    def mask_file(self) -> Path | None:
        """The path of the user's mask, if there is one."""
        return Path(self.mask) if self.mask else None


@dataclass(frozen=True)
class Modelling(Section):
    """How the maps depend on covariates and visits (the paper's Eq. 2)."""

    title = "Design"
    formula: str | None = setting(
        None,
        "covariates, such as 'group + age + sex'. Put the one to test first. Each term gets an "
        "effect at each visit. It may also hold within(x), between(x), poly(x, 2), spline(x, 3) "
        "and randomised(arm)",
        "TEXT",
    )
    constant_terms: tuple[str, ...] = setting(
        (), "terms that get one effect for all visits", "TERM"
    )
    time: str | None = setting(
        None,
        "a numeric column, such as months. A slope over it replaces the effects of visits",
        "COLUMN",
    )
    time_df: int = setting(
        1,
        "the degrees of freedom of a natural spline in --time; 1 is a straight line",
        "N",
        bounds=(1, MAX_CURVE_FREEDOM),
    )
    cluster_by: str | None = setting(
        None,
        "a column such as family. People who share its value count as one unit in standard errors "
        "and resampling",
        "COLUMN",
    )


@dataclass(frozen=True)
class Questions(Section):
    """What is tested and predicted."""

    title = "Contrasts"
    contrast: tuple[str, ...] = setting(
        (),
        "a test, written 'NAME: EXPRESSION', such as 'late: [group=AD, session=2] - [group=CN, "
        "session=2]'. [group=AD, session=2] means the predicted value for group AD at session 2. "
        "May be repeated. Without it, a standard set is tested",
        "TEXT",
    )
    omnibus: bool = setting(
        False,
        "also test for any group difference, any change, and any difference in change",
    )
    predict: tuple[str, ...] = setting(
        (),
        "write predicted maps, as in 'NAME: [group=AD, session=2]'. May be repeated",
        "TEXT",
    )
    reference_group: str | None = setting(
        None,
        "compare each person's change from baseline with the change expected in this group, such "
        "as group=control. It is for research, and not for diagnosis",
        "COLUMN=LEVEL",
    )
    check_images: tuple[str, ...] = setting(
        (),
        "columns that hold the path of an image for each visit, such as grey matter. Each finding "
        "is tested again with the image's mean in its place as a covariate",
        "COLUMN",
    )


@dataclass(frozen=True)
class Testing(Section):
    """How a contrast's p-values are computed."""

    title = "Tests"
    variance: str = setting(
        "voxelwise",
        "voxelwise estimates a robust (sandwich) variance at each voxel. model is the L-ICA "
        "paper's Eq. 9, whose p-values are too small inside networks",
        choices=("voxelwise", "model"),
    )
    n_permutations: int = setting(
        1000,
        "the number of resamples for family-wise p-values; 0 computes none",
        "N",
        bounds=(0, 1_000_000),
    )
    fwe_method: str = setting(
        AUTO,
        "the statistic on which the maps' family-wise p-values are based. auto is patches, or "
        "voxel where it is unknown which voxels are neighbours",
        choices=(AUTO, "patches", "voxel", "cluster-mass", "tfce"),
    )
    cluster_threshold: float = setting(
        3.1, "the |z| above which voxels form clusters", "Z", bounds=(1.0, 10.0)
    )
    test_components: tuple[str, ...] = setting(
        (), "test only these networks, each given as 4, IC04 or 'default mode'", "N|NAME"
    )
    exclude_components: tuple[str, ...] = setting(
        (), "leave these components out of every test", "N|NAME"
    )
    keep_components: tuple[str, ...] = setting(
        (), "treat these components as networks, even if they are marked as artefacts", "N|NAME"
    )
    test_region: str = setting(
        "all",
        "test each network's map in all voxels, only where it is active, or only inside a mask. "
        "With a mask, p_study covers only the tests that you stated",
        CHOICE_OR_FILE,
        choices=("all", "active"),
    )
    random_seed: int = _seed()
    connectivity: str = setting(
        "full",
        "full tests the correlation between two networks. partial tests what is left of it when "
        "all other networks are allowed for",
        choices=("full", "partial"),
    )
    rois: str | None = setting(
        None,
        "a mask, or a label image with names as for --atlas. Each tested network's mean in each "
        "place is tested, and p_study then covers only the tests that you stated",
        "FILE",
    )
    spectrum: bool = setting(False, "also test how slow each network's time course is")

    @property
    def region_file(self) -> str | None:
        """The mask to which the tests of the maps are confined, if there is one."""
        return None if self.test_region in ("all", "active") else self.test_region

    @property
    def stated(self) -> list[str]:
        """The kinds of result to which the user's places narrow `p_study`; none without places."""
        places = ["roi"] * bool(self.rois) + ["cluster"] * bool(self.region_file)
        return places + ["spectrum"] * bool(places and self.spectrum)

    def with_method(self, has_geometry: bool) -> Self:
        """Return the settings with the method that --fwe-method auto stands for."""
        method = "patches" if has_geometry else "voxel"
        return replace(self, fwe_method=method) if self.fwe_method == AUTO else self


@dataclass(frozen=True)
class Reviewing(Section):
    """What is reported beside the findings. None of it changes them."""

    title = "For reviewers"
    vary: tuple[str, ...] = setting(
        (),
        "follow each finding into an analysis in which one option differs, as in "
        "n-components=12,30 or nuisance-regressors=acompcor. May be repeated",
        VARIATION,
    )
    reliability: bool = setting(
        False, "also give each measure's intraclass correlation between visits"
    )


@dataclass(frozen=True)
class Outputs(Section):
    """What is written, and under which label."""

    title = "Outputs"
    desc: str = setting(
        "lica", "a label for every output name, which keeps analyses apart", "LABEL"
    )
    write_denoised: bool = setting(False, "also save the denoised images")
    write_variances: bool = setting(
        False, "also save the posterior variances of the population and visit maps"
    )
    no_report: bool = setting(
        False, "do not build the HTML report, or the figures and texts for a paper"
    )
    reference_maps: str | None = setting(
        None, "a 4D image of known networks, after which the networks found are named", "FILE"
    )
    atlas: str | None = setting(
        None,
        "a label image, with a .tsv of index and name beside it, after which regions and clusters "
        "are named (default: AAL, in adult MNI space and on fsLR 32k)",
        "FILE",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.desc, str) or not re.fullmatch(r"[A-Za-z0-9]{1,40}", self.desc):
            raise InputError(f"--desc is {self.desc!r}: give 1 to 40 letters and digits.")


@dataclass(frozen=True)
class Settings:
    """All the sections: everything that decides the results of an analysis."""

    selection: Selection = field(default_factory=Selection)
    denoising: Denoising = field(default_factory=Denoising)
    fitting: Fitting = field(default_factory=Fitting)
    sample: Sample = field(default_factory=Sample)
    modelling: Modelling = field(default_factory=Modelling)
    questions: Questions = field(default_factory=Questions)
    testing: Testing = field(default_factory=Testing)
    reviewing: Reviewing = field(default_factory=Reviewing)
    outputs: Outputs = field(default_factory=Outputs)
    given: frozenset[str] = field(default=frozenset(), compare=False)
    """The options that the user gave. The inputs may change the defaults of the others."""

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        """Sort options into sections. Every unknown name and bad value is refused in one error."""
        problems = Problems()
        given = {name: value for name, value in options.items() if value is not None}
        if given.pop("disable_bandpass_filter", False):
            given |= {"lower_bpf": 0.0, "upper_bpf": 0.0}
        if given.get("file_format") == "cifti":
            given.setdefault("smoothing", 0.0)
        sections: dict[str, Any] = {}
        for name, section in SECTIONS.items():
            with problems.gather():
                sections[name] = section.from_options(given)
        for name in sorted(given.keys() - SETTINGS.keys()):
            problems.add(f"There is no option called {name!r}. See lica-nipype --help.")
        problems.raise_any()
        return cls(**sections, given=frozenset(given))

    @property
    def reducing(self) -> dict[str, Any]:
        """The options with which a visit must have been reduced."""
        return self.denoising.options() | {"voxel_scale": self.fitting.voxel_scale}

    def with_defaults(self, **defaults: Any) -> Self:
        """Return the settings that the same options would give under other defaults."""
        options = self.options()
        return self.from_options(defaults | {name: options.get(name) for name in self.given})

    def options(self) -> dict[str, Any]:
        """Return the options from which `from_options` would make these settings."""
        return {k: v for name in SECTIONS for k, v in getattr(self, name).options().items()}


SECTIONS: dict[str, Any] = {item.name: item.default_factory for item in fields(Settings)[:-1]}
SETTINGS: dict[str, Option] = {k: v for s in SECTIONS.values() for k, v in s.declared().items()}
"""The declaration of every setting, by name."""
