"""`Results`, the Python interface to a finished analysis, and `load_results`, which opens one."""

import html
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from lica_nipype.analysis.contrasts import ContrastResult, run_contrast
from lica_nipype.analysis.opened import Analysis
from lica_nipype.analysis.own_values import own_tests
from lica_nipype.analysis.values import Values, cluster_means, retested_regions
from lica_nipype.arrays import threads
from lica_nipype.errors import InputError, warn
from lica_nipype.inputs.tables.design import StudyDesign, as_files, read_design, with_session_ids
from lica_nipype.inputs.tables.joining import TableSources
from lica_nipype.labels import component_names, parse_entities
from lica_nipype.report.handover import export
from lica_nipype.report.plotting import Plots
from lica_nipype.report.summary import headline, who_was_analysed
from lica_nipype.settings import Modelling, Questions, Testing
from lica_nipype.stats.checks.balance import check_model
from lica_nipype.stats.design.contrasts import Contrast, make_contrast
from lica_nipype.stats.design.power import warn_of_weak_tests
from lica_nipype.stats.design.standard import omnibus_contrasts, standard_contrasts
from lica_nipype.stats.models.group import GroupModel, warn_of_variance
from lica_nipype.stats.parsing.formula import parse_formula
from lica_nipype.stats.significance import ALPHA
from lica_nipype.store.fits import StoredFit
from lica_nipype.store.versions import from_camel_case

if TYPE_CHECKING:
    from lica_nipype.analysis.power import Pilot

__all__ = ["Prediction", "Results", "load_results"]

Covariates: TypeAlias = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True)
class Prediction:
    """The model's prediction for people with given covariates.

    Attributes
    ----------
    maps, standard_error : nibabel image
        Each has a volume for each component.
    """

    maps: Any
    standard_error: Any


class Results(Plots):
    """A finished analysis, as `load_results` returns it.

    It tests new contrasts without fitting again, and never writes to the output folder. If a
    later run replaces the analysis, anything that still has to read a file raises `InputError`.

    Attributes
    ----------
    description : dict
        The content of the decomposition file: settings, variances, convergence and warnings.
    component_names : list of str
        The networks' names in tables and images: IC01, IC02 and so on.
    """

    def __init__(
        self, analysis: Analysis, n_jobs: int, covariates: list[Any] | None = None
    ) -> None:
        self._analysis, self._stored, self._n_jobs = analysis, analysis.stored, n_jobs
        self._new_covariates, self.description = covariates, analysis.content
        self.component_names = component_names(self._stored.record.n_components)

    def __repr__(self) -> str:
        record = self._stored.record
        return f"<Results {record.desc}: q = {record.n_components}, {len(record.visits)} visits>"

    def _repr_html_(self) -> str:
        own, findings = self._analysis, self._analysis.findings
        is_whole = self._stored.record.visits and not own.new_study
        text = [who_was_analysed(own), headline(own)] if is_whole else [repr(self)]
        labels = np.where(findings["p_study"] < ALPHA, "finding", "exploratory")
        table = findings.assign(status=labels).to_html(
            na_rep="", float_format="{:.3g}".format, max_rows=30
        )
        return f"<p>{html.escape(' '.join(text))}</p>{table * bool(len(findings))}"

    def _image(self, values: Any) -> Any:
        return self._stored.mask.image(values, self.component_names)

    def _tested(self, kind: str) -> Any:
        """Return a table of the stored tests, and warn if it is empty for want of any."""
        if self._analysis.new_study:
            warn(
                f"`{kind}` is empty after with_design, which tests nothing, so this is no null "
                "result. Call `test` or `test_standard`, or run the command with the new design "
                "and another --desc, which reuses the fit."
            )
        return getattr(self._analysis, kind)

    @property
    def mask(self) -> Any:
        """The image of the voxels that were analysed."""
        mask = self._stored.mask
        return mask.image(np.ones(mask.size, np.float32))

    @property
    def components(self) -> Any:
        """The image of the population maps: those of the average participant at baseline."""
        with threads(self._n_jobs):
            return self._image(self._analysis.population())

    @property
    def active_probability(self) -> Any:
        """The image of each voxel's posterior probability of belonging to each network."""
        with threads(self._n_jobs):
            return self._image(self._analysis.population("probability"))

    @property
    def design(self) -> pd.DataFrame:
        """The covariates, with a row for each visit that was modelled."""
        return with_session_ids(self._analysis.study.design.table)

    @property
    def metrics(self) -> pd.DataFrame:
        """A row for each component, with its name, whether it is an artefact, and its measures."""
        return self._analysis.group_table("metrics", "name", "artefact_reason")

    @property
    def qc(self) -> pd.DataFrame:
        """A row for each run found, with its motion, its fit and any reason for leaving it out."""
        return self._analysis.group_table("qc", "session_id", "reason")

    @property
    def ledger(self) -> pd.DataFrame:
        """A row for each person, visit, BOLD file and table row found, and why any is not used.

        An analysis by release 0.1.0 has no ledger, and gives an empty table.
        """
        return self._analysis.ledger

    @property
    def amplitudes(self) -> pd.DataFrame:
        """Each network's strength, with a row for each visit in the fit."""
        return self._analysis.study.by_visit(self._stored.fit.amplitudes, self.component_names)

    @property
    def regions(self) -> pd.DataFrame:
        """A row for each region. There are none on an unknown mesh, or from release 0.1.0."""
        return self._analysis.regions

    @property
    def values(self) -> pd.DataFrame:
        """A row for each modelled visit and each measure, unshrunk, with the design's columns.

        Cluster means are for plotting only, because the test chose the clusters. A region is
        marked `retested` if another region of its network changed in a stored contrast. Loadings
        are relative, so it then moves the opposite way without having changed.
        """
        model, results = self._analysis.model, self.contrasts.values()
        retested = {name for result in results for name in retested_regions(result)}
        with threads(self._n_jobs):
            means = {k: x for own in results for k, x in cluster_means(model, own).items()}
            return Values(model, self._analysis.testing, means, retested).table()

    @property
    def findings(self) -> pd.DataFrame:
        """The stored results with `p_fwe` under 0.05, the strongest first.

        `p_study` is corrected over every measure and contrast. If places were stated, it covers
        the stated tests alone, and is NaN for the others. Any row in which it is not under 0.05 is
        exploratory. `robust` says whether it passed every check, and `caveat` which it did not.
        After `with_design` it warns and is empty. Columns that an earlier release did not compute
        hold NaN.
        """
        return self._tested("findings")

    @property
    def dropout(self) -> pd.DataFrame:
        """The first visits of the people who left, compared with those of the people who stayed.

        `description["Dropout"]` says who left. The table is empty if under three people left, after
        `with_design`, and for an analysis by a release before 0.3.0.
        """
        return self._tested("dropout")

    @property
    def individuals(self) -> pd.DataFrame:
        """Each person's changes, against those of --reference-group. They are not for diagnosis.

        The table is empty without that option, and after `with_design`.
        """
        return self._tested("individuals")

    @property
    def reliability(self) -> pd.DataFrame:
        """Each measure's intraclass correlation between visits. It needs --reliability."""
        return self._tested("reliability")

    @property
    def sensitivity(self) -> pd.DataFrame:
        """A row for each finding in each variant of --vary. It is empty without that option."""
        return self._tested("sensitivity")

    def _visit(self, subject: str, session: str | None) -> int:
        self._stored.need_people()
        wanted = str(subject).removeprefix("sub-"), session and str(session).removeprefix("ses-")
        for index, visit in enumerate(self._stored.record.visits):
            if (visit["subject"], visit["session"]) == wanted:
                return index
        raise InputError(f"Subject {subject} has no fitted session {session}. See `qc`.")

    def visit_maps(self, subject: str, session: str | None = None, shrunk: bool = True) -> Any:
        """Return a visit's maps, as an image with a volume for each component.

        Parameters
        ----------
        subject, session : str
            The visit, with or without `sub-` and `ses-`.
        shrunk : bool
            Shrunk maps are pulled towards the person's and the population's maps. They are the
            best picture of one visit, but understate change. Unshrunk maps are the ones that are
            tested, and the only ones suitable for statistics.

        Returns
        -------
        nibabel image
        """
        index = self._visit(subject, session)
        if not shrunk:
            maps = self._stored.fit.unmixed[index]
            return self._image(self._analysis.model.on_map_scale(maps, index))
        entities = self._stored.record.visits[index]["entities"]
        return self._image(self._analysis.maps(self._stored.names.source("visit_maps", entities)))

    def time_courses(self, subject: str, session: str | None = None) -> list[pd.DataFrame]:
        """Return the networks' time courses at a visit.

        Parameters
        ----------
        subject, session : str
            The visit, with or without `sub-` and `ses-`.

        Returns
        -------
        list of DataFrame
            A table for each run, with a row for each volume. Censored volumes are NaN.
        """
        runs = self._stored.record.visits[self._visit(subject, session)]["runs"]
        paths = [self._stored.names.source("mixing", run) for run in runs]
        return [self._analysis.table(path) for path in paths]

    @property
    def contrasts(self) -> dict[str, ContrastResult]:
        """The stored tests, by name. There are none after `with_design`."""
        return self._analysis.contrasts

    def _run(self, contrast: Contrast, options: dict[str, Any]) -> ContrastResult:
        own, stored = self._analysis, self._stored
        with threads(self._n_jobs):
            model, testing = self._under(options)
            check_model(model, [contrast], stored.record.visits)
            warn_of_weak_tests([contrast], own.study.design, testing)
            return run_contrast(model, stored.mask, contrast, testing, own.atlas)

    def _under(self, options: dict[str, Any]) -> tuple[GroupModel, Testing]:
        model, testing = self._analysis.under(options)
        warn_of_variance(testing)
        return model, testing

    def test(self, expression: str, name: str = "contrast", **options: Any) -> ContrastResult:
        """Test a contrast on the maps and on every measure.

        Parameters
        ----------
        expression : str
            Such as "[group=AD] - [group=CN]". `[group=AD]` means the prediction for group AD.
        name : str
            The contrast's name in the result.
        **options
            These replace the analysis's own `variance`, `n_permutations`, `fwe_method`,
            `cluster_threshold`, `test_components`, `exclude_components`, `keep_components`,
            `test_region`, `rois`, `spectrum`, `connectivity` and `random_seed`.

        Returns
        -------
        ContrastResult

        Examples
        --------
        >>> from lica_nipype import load_results
        >>> change = load_results(output_dir).test("[session=2] - [session=1]", n_permutations=99)
        >>> change.strength["component"].tolist()
        ['IC01', 'IC02', 'IC03']
        """
        return self._run(make_contrast(self._analysis.study.design, name, expression), options)

    def test_values(self, table: Covariates, expression: str, **options: Any) -> pd.DataFrame:
        """Test your own measures under the analysis's design, resampling and correction.

        Parameters
        ----------
        table : DataFrame or path-like
            A row for each visit, with `participant_id`, `session_id` and a column of numbers for
            each measure. The design's own columns are passed over. A visit that lacks a value is
            left out, with a warning.
        expression : str
            The contrast, as for `test`.
        **options
            These replace the analysis's own `n_permutations` and `random_seed`.

        Returns
        -------
        DataFrame
            A row for each measure, with its `name` and the statistics of `_strength.tsv`. `p_fdr`
            and `p_fwe` are corrected over the rows.

        Examples
        --------
        >>> from lica_nipype import load_results
        >>> results = load_results(output_dir)
        >>> tested = results.test_values(results.amplitudes, "[session=2] - [session=1]")
        >>> tested["name"].tolist()
        ['IC01', 'IC02', 'IC03']
        """
        with threads(self._n_jobs):
            return own_tests(*self._analysis.under(options), table, expression)

    def test_standard(self, **options: Any) -> dict[str, ContrastResult]:
        """Test the contrasts that the command tests by default, for the formula's first term.

        Parameters
        ----------
        **options
            As for `test`.

        Returns
        -------
        dict of ContrastResult, by name
        """
        return {
            c.name: self._run(c, options) for c in standard_contrasts(self._analysis.study.design)
        }

    def test_omnibus(self, **options: Any) -> dict[str, ContrastResult]:
        """Test for any effect of the first term, any change in it, and any change over visits.

        Parameters
        ----------
        **options
            As for `test`.

        Returns
        -------
        dict of ContrastResult, by name
        """
        return {
            c.name: self._run(c, options) for c in omnibus_contrasts(self._analysis.study.design)
        }

    def predict(self, pattern: str, variance: str | None = None) -> Prediction:
        """Predict the maps of people with given covariates (the paper's Eq. 7).

        Parameters
        ----------
        pattern : str
            Such as "[group=AD, session=2, age=75]". Covariates left out are averaged over.
        variance : {"voxelwise", "model"}, optional
            How the standard error is estimated. The default is the analysis's own choice.

        Returns
        -------
        Prediction
        """
        contrast = make_contrast(self._analysis.study.design, "pattern", pattern, "--predict")
        options = {"variance": variance} if variance else {}
        with threads(self._n_jobs):
            found = self._analysis.model.predict(contrast, self._under(options)[1])
        return Prediction(self._image(found.effect), self._image(np.sqrt(found.variance)))

    def with_design(
        self,
        formula: str | None = None,
        *,
        constant_terms: Sequence[str] = (),
        time: str | None = None,
        covariates: Covariates | Sequence[Covariates] | None = None,
        id_column: str | None = None,
        session_column: str | None = None,
        time_df: int = 1,
        cluster_by: str | None = None,
    ) -> "Results":
        """Return the same fit under another design.

        Parameters
        ----------
        formula, constant_terms, time, time_df, id_column, session_column
            As the command's options of those names.
        cluster_by : str, optional
            As --cluster-by. Relatives stay relatives under any design, so the default is the
            analysis's own column. Give "" to treat people as independent.
        covariates : path-like or DataFrame, or a sequence of them, optional
            Tables of covariates. Without them, the analysis's own values are used if they hold
            every column needed. Otherwise the tables that the analysis used are read again.

        Returns
        -------
        Results
            It has no stored contrasts or findings. Run new tests with `test` or `test_standard`.

        Examples
        --------
        >>> from lica_nipype import load_results
        >>> load_results(output_dir).with_design("group + age").design.columns.tolist()
        ['participant_id', 'session_id', 'group', 'age']
        """
        own, before = self._analysis.study, self._analysis.study.design.formula
        cluster_by = before.cluster_by if cluster_by is None else cluster_by
        modelling = Modelling(formula, constant_terms, time, time_df, cluster_by)  # type: ignore[arg-type]
        asked = parse_formula(modelling)
        as_read = set(before.columns) - (asked.text_columns ^ before.text_columns)
        is_one = isinstance(covariates, str | os.PathLike | pd.DataFrame)
        given: Any = [covariates] if is_one else covariates or []
        file = [x if isinstance(x, pd.DataFrame) else Path(x).absolute() for x in given]
        file = file or self._new_covariates or []
        keys = {"id_column": id_column, "session_column": session_column}
        if covariates is None and set(asked.columns) <= as_read:
            study = StudyDesign.of(own.table, own.order, modelling)
            study.design.announce(own.table)
        else:
            sources = from_camel_case(TableSources, self._analysis.description.tables)
            with as_files(file) as paths:
                if file or any(keys.values()):
                    sources = replace(sources, file=paths or sources.file, **keys)  # type: ignore[arg-type]
                study = read_design(self._stored.record.visits, sources, modelling, own.order)
        return Results(replace(self._analysis, new_study=study), self._n_jobs, file)

    @cached_property
    def _pilot(self) -> "Pilot":
        from lica_nipype.analysis.power import Pilot  # scipy.stats is slow to import

        own = self._analysis
        asked = Questions.from_options({} if own.new_study else own.description.settings)
        return Pilot(own.model, self._stored.mask, own.testing, asked)

    def power(
        self, contrast: str, measure: str, name: str, n_people: Any, effect: float | None = None
    ) -> Any:
        """Return the chance that a study like this one, but of another size, finds an effect.

        "Finds" means that this very result has a `p_study` under 0.05. The study has this one's
        tests, scans, shares of groups and dropout. The first call resamples every test again.

        Parameters
        ----------
        contrast : str
            A contrast's name, or an expression as for `test`.
        measure, name : str
            The result, as in `findings`: such as "region" and "IC04_R1". It cannot be a cluster.
        n_people : int or sequence of int
            The number of people who have a first visit, in all groups together.
        effect : float, optional
            The true effect, in the units of the measure's table. The default is this study's own
            estimate, with a warning: one that was picked for being significant is too large.

        Returns
        -------
        float, or ndarray for a sequence of sizes

        Examples
        --------
        >>> from lica_nipype import load_results
        >>> change = "[session=2] - [session=1]"
        >>> load_results(output_dir).power(change, "strength", "IC01", [20, 40], effect=0.2).shape
        (2,)
        """
        with threads(self._n_jobs):
            found = self._pilot.power(contrast, measure, name, n_people, effect)
        return found if found.ndim else float(found)

    def export(self, folder: str | os.PathLike[str], people: bool = True) -> Path:
        """Write this analysis alone to a new folder, for somebody else.

        The export gives none of your paths, and holds nothing of the people who were left out.

        Parameters
        ----------
        folder : path-like
            A folder that does not exist, or is empty.
        people : bool
            With False only the group level is written, with no person's ID or values.

        Returns
        -------
        pathlib.Path
            The folder, which `load_results` opens.

        Examples
        --------
        >>> from lica_nipype import load_results
        >>> shared = load_results(output_dir).export("shared", people=False)
        >>> load_results(shared).components.shape[-1]
        3
        """
        with threads(self._n_jobs):
            export(self._analysis, folder := Path(folder).expanduser().absolute(), people)
        return folder

    def network_names(self, reference_maps: str | os.PathLike[str] | None = None) -> pd.DataFrame:
        """Name each component after the known network that it most resembles.

        Parameters
        ----------
        reference_maps : path-like, optional
            An image of known networks. The default is the analysis's own, or bundled coordinates.

        Returns
        -------
        DataFrame
            The `closest` network and its correlation, `score`. The column `network` repeats the
            name only where the score is high enough to trust it.
        """
        naming = self._analysis.naming(os.fspath(reference_maps or ""))
        if naming.why_not:
            warn(f"The networks are unnamed. {naming.why_not}")
        return naming.table(self.component_names)


def load_results(
    output_dir: str | os.PathLike[str], desc: str = "lica", *, n_jobs: int = 1
) -> Results:
    """Open a finished analysis.

    Parameters
    ----------
    output_dir : path-like
        The folder to which the group level wrote, or an analysis's decomposition file in it.
    desc : str
        The analysis's --desc.
    n_jobs : int
        The number of threads for new tests, or -1 for every CPU.

    Returns
    -------
    Results

    Examples
    --------
    >>> results = load_results(output_dir)
    >>> results.component_names
    ['IC01', 'IC02', 'IC03']
    >>> results.components.shape[-1]
    3
    """
    path = Path(output_dir).absolute()
    if path.name.endswith("_decomposition.json"):
        path, desc = StoredFit.beside(path).root, parse_entities(path.name)["desc"]
    return Results(Analysis.open(path, desc), n_jobs)
