"""The paragraphs of the methods text about the design, the tests and the checks that were made."""

from pathlib import Path

from lica_nipype.analysis.values import retested_regions
from lica_nipype.images.atlas import AAL
from lica_nipype.model.basins import LOWEST_VOXEL, SMOOTHING_MM
from lica_nipype.phrases import count, listed, some
from lica_nipype.report.paragraphs import Paragraphs
from lica_nipype.stats.checks.repeats import LOSS, LOSS_WITH_P
from lica_nipype.stats.checks.verdicts import DROPOUT, LOSS_TO_AN_OUTLIER, MOTION, UNEVENNESS
from lica_nipype.stats.measures import KINDS, measured
from lica_nipype.stats.measures.base import LEAST_READ
from lica_nipype.stats.models.components import excluded_components, is_number


class MethodsOfTests(Paragraphs):
    def sentences(self) -> list[list[str]]:
        """Return each paragraph's sentences. A step that did not run has none."""
        steps = (
            self._design,
            self._stated,
            self._tests,
            self._measures,
            self._checks,
            self._reviewing,
            self._individuals,
        )
        return [step() for step in steps]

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

    def _stated(self) -> list[str]:
        testing, labels = self._context.testing, self._context.model.places.labels
        names = [x for x in self._settings["test_components"] if not is_number(x)]
        parts = [f"the networks named {listed(names)}"] if names else []
        if testing.rois:
            parts.append(f"the places in {Path(testing.rois).name} ({some(labels, 20)})")
        if testing.region_file:
            parts.append(f"the mask {Path(testing.region_file).name}, for the tests of the maps")
        return [f"The hypothesis was stated as {listed(parts)}."] if parts else []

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
        where = f"each {unit}" + {"all": "", "active": " of a network's active region"}.get(
            testing["test_region"], " of the stated mask"
        )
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
            method = self._context.testing.with_method(self._context.can_draw).fwe_method
            if method == "patches":
                statistic = "|z| of any patch"
                text.append(
                    "Maps were also averaged over Gaussian patches of several widths, centred "
                    "throughout the tested area. A patch's z used a variance that was pulled "
                    "towards that of the patches around it. Since maps have a fixed size, a "
                    "fall in one place raises the rest; patches that changed only in that way "
                    "were dropped. Clusters were formed at |z| above "
                    f"{testing['cluster_threshold']:g}, and each took its best patch's p-value."
                )
            elif method == "tfce":
                statistic = f"threshold-free cluster enhancement {self._cite('smith2009')}"
            elif method == "cluster-mass":
                statistic = f"mass of a cluster with |z| above {testing['cluster_threshold']:g}"
            text.append(
                f"Family-wise p-values came from the largest {statistic} in each of "
                f"{count(testing['n_permutations'], 'resample')} of a wild bootstrap that flipped "
                f"the signs of whole {units} residuals {self._cite('cameron2008')}"
                + ", using the sandwich variance" * (is_model and method != "patches")
                + "."
                + " People with dependent residuals, as in a small site, were flipped together."
                * are_tied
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
                "part of each of those maps that lay above its median, after the overlap that "
                "ICA removes had been restored."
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
                f"interval were divided by {LEAST_READ:g} wherever that widened it. That "
                "factor comes from lica-nipype's simulations."
            )
        if not context.analysis.has_p_study:
            return [*text, "No correction was made across contrasts."]
        stated = [KINDS[kind].table for kind in context.testing.stated]
        over = f"the stated tests ({listed(stated)})" if stated else "all measures"
        return [
            *text,
            f"A p-value for the whole study was then corrected over {over} and contrasts, by "
            "the smallest family-wise p-value in each resample, with a fitted tail for each "
            f"family's largest statistics {self._cite('winkler2016')}. Results for which it was "
            "0.05 or more were treated as exploratory"
            + ", as were all other tests" * bool(stated)
            + ".",
        ]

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

    def _reviewing(self) -> list[str]:
        text = []
        if self._context.analysis.findings["d"].notna().any():
            text.append(
                "The standardised effect d was the effect divided by the pooled standard deviation "
                "of people's own changes, slopes or values, after the model's terms."
            )
        if self._settings.get("reliability"):
            text.append(
                "Reliability was the intraclass correlation (ICC) between a person's visits, from "
                "an analysis of variance in which people were fitted after the model's terms."
            )
        if variants := self._settings.get("vary"):
            text.append(
                f"The analysis was repeated with one option changed in turn ({listed(variants)}). "
                "Each finding's network was recognised by its map, and was tested in the same "
                "place, without correction."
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
