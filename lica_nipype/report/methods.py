"""Methods text, made from the settings that were used and from what the runs recorded."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from lica_nipype.analysis.values import retested_regions
from lica_nipype.images.atlas import AAL
from lica_nipype.images.grid import SurfaceGrid
from lica_nipype.images.naming import LEAST_SCORE, SEITZMAN
from lica_nipype.images.surfaces import HCP_CREDIT
from lica_nipype.inputs.ledger.excluded import describe_exclusion
from lica_nipype.model.basins import LOWEST_VOXEL, SMOOTHING_MM
from lica_nipype.model.rotation import STARTS_PER_RESTART
from lica_nipype.model.templates import N_DISPLACED, PRESENCE_LEVEL
from lica_nipype.phrases import count, listed, some
from lica_nipype.report.citations import WORKS
from lica_nipype.report.context import Context
from lica_nipype.settings import AUTO
from lica_nipype.stats.checks.repeats import LOSS, LOSS_WITH_P
from lica_nipype.stats.checks.verdicts import DROPOUT, LOSS_TO_AN_OUTLIER, MOTION, UNEVENNESS
from lica_nipype.stats.design.matrix import SUBJECT
from lica_nipype.stats.measures import measured
from lica_nipype.stats.measures.base import LEAST_READ
from lica_nipype.stats.models.components import excluded_components

_COMPCOR = (
    "six motion parameters and their differences, up to five anatomical CompCor components each "
    "from white matter and CSF, and the accompanying cosine terms"
)
_REGRESSORS = {
    "36P": (
        "36 regressors: six motion parameters and the white-matter, CSF and global signals, their "
        "differences, and the squares of both",
        "satterthwaite2013",
    ),
    "24P": (
        "24 regressors: six motion parameters, their differences, and the squares of both",
        "friston1996",
    ),
    "acompcor": (_COMPCOR, "behzadi2007"),
    "acompcor_gsr": (f"the global signal, {_COMPCOR}", "behzadi2007"),
}


def as_markdown(text: str) -> str:
    """Escape whatever Markdown would not show as it is."""
    return re.sub(r"([\\`*_<>\[\]$&|~])", r"\\\1", text)


class Methods:
    """The methods text of an analysis, as `paragraphs` and the `references` that they cite."""

    def __init__(self, context: Context) -> None:
        self._context, self._settings = context, context.description.settings
        self._cited: set[str] = set()
        self._is_first_format = context.record.format_version == 1
        fit = self._fixed_networks if context.record.networks else self._fit
        steps = (
            self._sample,
            self._denoising,
            self._scale,
            fit,
            self._artefacts,
            self._design,
            self._tests,
            self._measures,
            self._checks,
            self._individuals,
            self._meshes,
        )
        self.paragraphs = [" ".join(sentences) for step in steps if (sentences := step())]
        self.references = [WORKS[key].long for key in sorted(self._cited)]

    def markdown(self) -> str:
        """Return the text and its references as Markdown."""
        paragraphs = "\n\n".join(map(as_markdown, self.paragraphs))
        references = "\n".join(f"- {as_markdown(line)}" for line in self.references)
        return f"# Methods\n\n{paragraphs}\n\n## References\n\n{references}\n"

    def bibtex(self) -> str:
        """Return the cited works as BibTeX."""
        return "\n".join(WORKS[key].bibtex(key) for key in sorted(self._cited))

    def _cite(self, *keys: str) -> str:
        self._cited.update(keys)
        return f"({'; '.join(WORKS[key].short for key in keys)})"

    def _sample(self) -> list[str]:
        context = self._context
        table, entities = context.analysis.study.table, context.record.entities
        version = context.description.generated_by[0]["Version"]
        space = f" in {entities['space']} space" if "space" in entities else ""
        text = [
            f"Preprocessed BOLD series{space} were analysed with lica-nipype {version}, which is "
            f"built on Nipype {self._cite('gorgolewski2011')}.",
            f"The decomposition used {count(len(table), 'visit')} of "
            f"{count(table[SUBJECT].nunique(), 'person')}.",
        ]
        runs = context.record.runs
        if excluded := context.description.excluded_runs:
            reasons = Counter(run["reason"] for run in excluded)
            stated = [f"{why}: {n}" for why, n in reasons.items() if why != describe_exclusion("")]
            text.append(
                f"After quality control, {count(len(excluded), 'run')} of "
                f"{count(len({run[SUBJECT] for run in excluded}), 'person')} "
                f"{'was' if len(excluded) == 1 else 'were'} excluded"
                + f" ({some(stated, 20)})" * bool(stated)
                + "."
            )
        if lost := sum(not run["included"] for run in runs):
            text.append(
                f"Of {count(len(runs), 'run')} {'that remained' if excluded else 'found'}, {lost} "
                "could not be used."
            )
        if untested := len(context.model.design.left_out):
            text.append(f"For want of a covariate, {count(untested, 'visit')} could not be tested.")
        return text

    def _denoising(self) -> list[str]:
        settings, runs = self._settings, self._context.runs
        used, text = runs[runs["included"]], []
        screened = self._context.record.screening
        if n_denoised := screened.get("n_denoised"):
            which = "The series" if n_denoised >= len(used) else f"Of the runs, {n_denoised}"
            text.append(f"{which} had been denoised by another pipeline, whose censoring was kept.")
        if n_bad := screened.get("n_bad_volumes"):
            kinds = "were blank or pure noise, or that stood far out from the rest,"
            text.append(f"Volumes that {kinds} were censored ({n_bad} in all).")
        if lost := sum(used[x].sum() for x in ("n_empty_voxels", "n_wild_voxels") if x in used):
            text.append(
                f"Voxels with next to no signal, or with wild values, counted as missing in their "
                f"run ({lost / len(used):.3g} in a run on average)."
            )
        if (slowest := settings.get("band_stop_min")) and used["mean_fd"].notna().any():
            band = f"to {fastest:g}" if (fastest := settings["band_stop_max"]) else "or more"
            text.append(
                f"Breathing, at {slowest:g} {band} breaths a minute, was filtered out of the "
                f"motion parameters {self._cite('fair2020')}."
            )
        low, high = int(used["n_dummy"].min()), int(used["n_dummy"].max())
        if high:
            dropped = count(high, "volume") if low == high else f"{low} to {high} volumes"
            text.append(f"Each run was shortened by its first {dropped}.")
        if settings["fd_thresh"] and used["mean_fd"].notna().any():
            n_moved = used["n_censored"].sum() - (n_bad or 0)
            known = "" if used["mean_fd"].notna().all() else ", where it was recorded,"
            text.append(
                f"Volumes whose framewise displacement {self._cite('power2012')}{known} exceeded "
                f"{settings['fd_thresh']:g} mm were censored "
                f"({n_moved / used['n_volumes'].sum():.1%} of those analysed)."
            )
        elif not n_denoised:
            text.append("No volume was censored for motion.")
        removed = ["the mean"]
        edges = [
            f"{side} {settings[name]:g} Hz"
            for side, name in (("below", "lower_bpf"), ("above", "upper_bpf"))
            if settings[name]
        ]
        if edges:
            removed.append(f"frequencies {listed(edges)}")
        if settings["nuisance_regressors"] in _REGRESSORS:
            regressors, key = _REGRESSORS[settings["nuisance_regressors"]]
            removed.append(f"{regressors} {self._cite(key)}")
        if len(removed) > 1:
            text.append(f"A single projection removed {listed(removed)}.")
        else:
            text.append(
                f"The mean was removed, with no {'further ' * bool(n_denoised)}filter and no "
                "nuisance regression."
            )
        if settings["min_time"]:
            text.append(f"A run had to keep {settings['min_time']:g} s of data.")
        if settings["smoothing"]:
            where = ", along the cortex and within each subcortical structure"
            text.append(
                f"Images were smoothed by a Gaussian of {settings['smoothing']:g} mm FWHM"
                f"{where * self._context.record.is_cifti}."
            )
        else:
            text.append("No spatial smoothing was added.")
        return text

    def _scale(self) -> list[str]:
        if (scale := self._context.model.fit.scale) is None:
            return []
        unit, has_mean = self._context.unit, not np.isnan(scale.mean).all()
        mean = "divided by its mean in that scan, and " * has_mean
        return [
            f"Each {unit} was {mean}weighted by the inverse of its noise, which was the standard "
            "deviation that a scan's leading principal components left. A visit's own noise "
            "weighted its principal component analysis, and the geometric mean over all visits "
            "weighted the maps."
        ]

    def _artefacts(self) -> list[str]:
        context = self._context
        if not (judged := context.model.fit.artefacts):
            return []
        names, is_marked = np.array(context.components), judged.reasons != ""
        text = [
            "Components were classed as networks or artefacts by fixed rules on their maps and "
            "time courses, without knowledge of covariates or visits.",
            f"The rules marked {listed(names[is_marked].tolist()) if is_marked.any() else 'none'}.",
        ]
        if len(kept := names[is_marked & ~context.is_artefact]):
            text.append(f"That was overruled for {listed(kept.tolist())}.")
        if context.is_artefact.any():
            text.append("Artefacts were left out of the networks' corrections for multiple tests.")
        return text

    def _fit(self) -> list[str]:
        context, settings = self._context, self._settings
        q, method = len(context.components), settings["method"]
        mask = "a supplied mask" if settings.get("mask") else "those that 95% of the scans covered"
        held = f"{count(context.mask.size, context.unit)} ({mask}) and {count(q, 'component')}"
        if settings["n_components"] == AUTO:
            held += ", a number chosen from the eigenvalues of the concatenated scans"
        text = [f"The analysis held {held}."]
        starts, seed = settings["n_restarts"], settings["random_seed"]
        is_rotated = method == "blind-em" and not self._is_first_format
        pca = "Each visit was reduced by principal component analysis"
        cited = self._cite("calhoun2001")
        if is_rotated:
            text.append(f"{pca}, and so were the concatenated visits {cited}.")
        else:
            text.append(
                f"{pca}, and group ICA of the concatenated visits {cited} was "
                f"computed by FastICA {self._cite('hyvarinen1999')} from "
                f"{count(starts, 'random start')} (seed {seed})."
            )
        if method != "dual-regression":
            model = (
                f"From {'there' if is_rotated else 'the best of these'}, longitudinal ICA "
                f"{self._cite('wang2019')} was fitted, with a mixture of {settings['n_states']} "
                "Gaussians for each population map"
            )
        if method == "blind-em":
            text.append(
                f"{model}. Unlike in the published algorithm, each visit kept up to {2 * q} "
                "dimensions, and its mixing matrix was estimated without knowledge of covariates "
                "or visit order; variances were then estimated by restricted maximum likelihood."
            )
        elif method == "dual-regression":
            text.append(f"Visit maps came from dual regression {self._cite('nickerson2017')}.")
        else:
            kind = "exact" if method == "exact-em" else "subspace-based approximate"
            text.append(f"{model}, by the published {kind} EM algorithm.")
            if context.record.format_version >= 4:
                text.append(
                    "Unlike in that algorithm, group ICA was applied after the visits had been "
                    "aligned, and the design was not allowed to rotate the mixing matrices."
                )
        if is_rotated:
            text.append(
                "The rotation common to all visits was the one that made the mean maps most "
                f"skewed, from {STARTS_PER_RESTART * starts} random starts (seed {seed})."
            )
        convergence = context.description.convergence
        if convergence["Iterations"]:
            ending = "converged after" if convergence["Converged"] else "had not converged after"
            text.append(f"The fit {ending} {count(convergence['Iterations'], 'iteration')}.")
        if source := context.naming.source:
            if source == SEITZMAN:
                source = f"the networks of 300 reference regions {self._cite('seitzman2020')}"
            text.append(
                f"Components were named by their correlation with {source}, where it reached "
                f"{LEAST_SCORE:g}."
            )
        return text

    def _fixed_networks(self) -> list[str]:
        context, origin = self._context, self._context.record.networks
        size = count(context.mask.size, context.unit)
        held = f"{count(len(context.components), 'network')} on {size}"
        how = (
            "Each visit was reduced by principal component analysis and whitened, and its maps "
            "were the nearly uncorrelated combinations that lay closest to those networks."
        )
        if "Analysis" in origin:
            return [
                f"The {held}, with their regions and scales, were kept from an earlier "
                f"longitudinal ICA {self._cite('wang2019')} of "
                f"{count(origin['NVisits'], 'visit')} of {count(origin['NPeople'], 'person')} "
                f"(analysis {origin['Desc']}).",
                how,
                "Anyone who had helped to define the networks was first taken out of their mean "
                "maps. Below, the other participants' mean maps are those of the earlier analysis.",
            ]
        present = context.model.fit.present
        return [
            f"The {held} were taken from the template {Path(origin['Template']).name}"
            + ", each with its peaks taken as positive" * (context.record.format_version >= 4)
            + ".",
            how,
            f"The scans held {0 if present is None else present.sum()} of the maps more than they "
            f"held {N_DISPLACED} randomly displaced copies of each (p <= {PRESENCE_LEVEL:g}).",
        ]

    def _meshes(self) -> list[str]:
        mask = self._context.mask
        if not (isinstance(mask.grid, SurfaceGrid) and mask.geometry and mask.geometry.sheets):
            return []
        use = "Neighbours, vertex areas and distances on the cortex were those of"
        if mask.grid.own_meshes:
            return [f"{use} supplied midthickness meshes."]
        return [f"{use} the HCP S1200 average midthickness (fsLR 32k).", HCP_CREDIT]

    def _verdicts(self) -> list[str]:
        description = self._context.description
        made = description.checks or {"Covariates": [], "Others": [], "NotMade": []}
        clusters = self._settings.get("cluster_by")
        ways = [f"without each participant{f' and each {clusters}' if clusters else ''} in turn"]
        if covariates := [
            "mean framewise displacement" if x == MOTION else x for x in made["Covariates"]
        ]:
            ways.append(
                f"with {listed(covariates)} as {'covariates' if covariates[1:] else 'a covariate'}"
            )
        ways += ["in the participants who had every visit"] * (DROPOUT in made["Others"])
        if description.checks is None:  # Earlier releases kept no record of their checks.
            ways.append("for scan quality and dropout where the data allowed")
        text = [
            f"Each significant result was tested again {listed(ways)}. It was called robust unless "
            f"a check took {LOSS:.0%} of its effect, or {LOSS_WITH_P:.0%} and left p of 0.05 or "
            f"more, or one outlying participant accounted for {LOSS_TO_AN_OUTLIER:.0%}."
        ]
        if UNEVENNESS in made["Others"]:
            text.append(
                f"It also had to exceed a bound on the bias from scans of {UNEVENNESS}, for which "
                "the same contrast's effects on all measures served as negative controls."
            )
        if concerns := [each["what"] for each in description.concerns]:
            text.append(f"No result was called robust that could be due to {listed(concerns)}.")
        return text + [f"No check could be made for {each}." for each in made["NotMade"]]

    def _checks(self) -> list[str]:
        context = self._context
        text = self._verdicts() if context.analysis.findings["robust"].notna().any() else []
        if len(context.analysis.dropout) and (dropout := context.description.dropout):
            text.append(
                "Missed visits were assumed to be missing at random. The first visits of the "
                f"{len(dropout['LastSessions'])} participants who left "
                "were compared with the others' by permutation tests."
            )
        return text

    def _individuals(self) -> list[str]:
        if not (group := self._settings.get("reference_group")):
            return []
        return [
            "Each person's change from their first visit was compared with that of the other "
            f"people with {group}, as a new observation in a regression "
            f"{self._cite('crawford2007')} on the covariates, the occasion and the baseline "
            "value, weighted by the two scans' noise.",
            f"Variances were moderated across measures {self._cite('smyth2004')}, and p-values "
            "were corrected over each person's measures and visits by Sidak's method.",
        ]

    def _design(self) -> list[str]:
        model, design = self._context.model, self._context.model.design
        scale = (
            "Visit maps were multiplied by the amplitude of their time courses"
            if model.is_signal
            else "Visit maps were scaled to about unit variance, so that they describe shape"
        )
        if model.is_corrected:
            scale += (
                ", and were then corrected for noise: each was divided by the correlation with the "
                "other participants' mean map that was predicted from its scan's overall noise and "
                "its network's relative amplitude, without knowledge of covariates or visits"
            )
        is_repeated = len(design.subjects) < len(design.rows)
        parts, varies = (
            ["a random intercept for each person" if is_repeated else "an intercept"],
            "",
        )
        if time := design.formula.time:
            course = "a linear effect of"
            if shape := design.formula.curves.get(time):
                course = f"a natural cubic spline with {shape.freedom} degrees of freedom in"
            parts.append(f"{course} {time}")
            varies = f", each with its interaction with {time}"
        elif len(design.sessions) > 1:
            parts.append(f"an effect of each session ({', '.join(design.sessions)})")
            varies = ", each with a separate effect at each session"
        every, fixed = design.formula.terms, design.formula.constant if varies else ()
        varying = [design.formula.spelt(term) for term in every if term not in fixed]
        constant = [design.formula.spelt(term) for term in every if term in fixed]
        for terms, how in ((varying, varies), (constant, ", each with one effect for all visits")):
            if terms:
                parts.append(f"the terms {' + '.join(terms)}{how}")
        text = [f"{scale}. They were modelled with {listed(parts)}."]
        if design.formula.parts:
            text.append(
                "Here between(x) is a person's own mean of x, and within(x) a visit's departure "
                "from that mean."
            )
        if design.formula.curves.keys() - {time}:
            text.append(
                "Here poly(x, n) is a polynomial of degree n, and spline(x, n) a natural cubic "
                "spline with n degrees of freedom and knots at quantiles."
            )
        if design.formula.randomised:
            text.append("A randomised term was constrained to have no effect at baseline.")
        if references := [f"of {name} was {level}" for name, level in design.references().items()]:
            text.append(f"The reference level {listed(references)}.")
        return text

    def _sandwich(self) -> str:
        design, unit = self._context.model.design, "person"
        if design.formula.cluster_by:
            unit = f"{design.formula.cluster_by} ({count(len(design.clusters), 'cluster')})"
        return (
            f"a sandwich variance clustered by {unit}, with the CR2 correction and its degrees of "
            f"freedom {self._cite('bell2002')}"
        )

    def _tests(self) -> list[str]:
        contrasts, unit = self._context.description.contrasts, self._context.unit
        testing = self._context.description.testing
        if not contrasts:
            return ["No contrast was tested."]
        sandwich = self._sandwich()
        is_model = testing["variance"] == "model"
        variance = f"the model's variance {self._cite('wang2019')}" if is_model else sandwich
        where = f"each {unit}" + " of a network's active region" * (testing["test_region"] != "all")
        if chosen := testing["test_components"]:
            where += f" (only in component{'s' * (len(chosen) > 1)} {listed(chosen)})"
        text = [
            f"At {where}, {count(len(contrasts), 'contrast')} "
            f"{'was' if len(contrasts) == 1 else 'were'} estimated by generalised least squares "
            f"and tested with {variance}. Tests were two-sided."
        ]
        if testing.get("exclude_components"):
            names = self._context.components
            left_out = [names[x] for x in excluded_components(self._context.testing, len(names))]
            text.append(
                f"After quality control, {listed(left_out)} "
                f"{'was' if len(left_out) == 1 else 'were'} excluded from every test, connectivity "
                "included."
            )
        if any(contrast["Omnibus"] for contrast in contrasts):
            which = "Omnibus tests"
            if is_model:
                text.append(f"Omnibus tests at each {unit} were joint Wald tests.")
                which = "Those that used the sandwich variance"
            text.append(
                f"{which} took the smallest p-value over groups or pairs of groups (or slopes), "
                "with Sidak's correction; each came from an approximate Hotelling test "
                f"{self._cite('pustejovsky2018')}."
            )
        text.append(
            f"Within each contrast, the false discovery rate {self._cite('benjamini1995')} was "
            f"controlled over {unit}s and components."
        )
        few = [name for name, own in self._context.analysis.contrasts.items() if own._has_too_few]
        if testing["n_permutations"] and len(few) < len(contrasts):
            statistic = "|z|"
            units = "clusters'" if self._settings.get("cluster_by") else "people's"
            are_tied = any(contrast.get("FlippedTogether") for contrast in contrasts)
            if testing["fwe_method"] == "tfce":
                statistic = f"threshold-free cluster enhancement {self._cite('smith2009')}"
            elif testing["fwe_method"] == "cluster-mass":
                statistic = f"mass of a cluster with |z| above {testing['cluster_threshold']:g}"
            text.append(
                f"Family-wise p-values came from the largest {statistic} in each of "
                f"{count(testing['n_permutations'], 'resample')} of a wild bootstrap that flipped "
                f"the signs of whole {units} residuals {self._cite('cameron2008')}"
                + ", using the sandwich variance" * is_model
                + "."
                + " People who shared a coefficient with few others had one sign." * are_tied
            )
        if few:
            text.append(f"Too few people carried {listed(few)} for a family-wise p-value.")
        return text

    def _regions(self) -> list[str]:
        text = [
            "The networks were divided into "
            f"{count(len(self._context.regions), 'region')}: the basins of their mean maps above "
            f"{LOWEST_VOXEL:g} standard deviations, after smoothing by {SMOOTHING_MM:g} mm FWHM. A "
            "visit's loading on a region was the regression of its map on the other participants' "
            "mean map within that region, and effects were expressed as a percentage of baseline."
        ]
        if any(map(retested_regions, self._context.analysis.contrasts.values())):
            text.append(
                "Because loadings are relative, the other regions of a network with a significant "
                "region were tested again in relation to each other."
            )
        return text

    def _measures(self) -> list[str]:
        context, testing = self._context, self._context.description.testing
        if not context.description.contrasts:
            return []
        text = self._regions() if len(context.regions) else []
        tables = context.description.contrasts[0]["Tables"]
        tested = (x for x in measured(context.model, context.testing) if x.table in tables)
        measures = [measure.in_methods(context.testing) for measure in tested]
        if atlas := context.description.atlas:
            cited = f" {self._cite('tzourio2002')}" if atlas == AAL else ""
            text.append(f"Regions and clusters were named after their peaks, from {atlas}{cited}.")
        if not self._is_first_format:
            text.append(
                "A network's amplitude was the standard deviation of the time course found by "
                "regressing the visit on the other participants' mean maps."
            )
        if len(context.components) > 1 and context.record.format_version >= 4:
            text.append(
                "Correlations were between the time courses found by regressing the visit on the "
                "part of each of those maps that lay above its median, after the maps had been "
                "allowed to overlap."
            )
        if len(context.components) > 1 and context.model.fit.attenuation is not None:
            text.append("Correlations were corrected for differences in noise between visits.")
        is_model = testing["variance"] == "model"
        variance = self._sandwich() if is_model else "the same variance estimator"
        text.append(
            f"The same design, with {variance}, was used to test {listed(measures)}. Each kind of "
            "measure was corrected separately."
        )
        if not context.model.fit.is_from_before_format_4:
            text.append(
                "Since noise shrinks changes in these measures, the limits of a difference's 95% "
                f"interval were divided by {LEAST_READ:g} wherever that widened it."
            )
        if not context.analysis.has_p_study:
            return [*text, "No correction was made across contrasts."]
        return [
            *text,
            "A p-value for the whole study was then corrected over all measures and contrasts, by "
            "the smallest family-wise p-value in each resample, with a fitted tail for each "
            f"family's largest statistics {self._cite('winkler2016')}. Results for which it was "
            "0.05 or more were treated as exploratory.",
        ]
