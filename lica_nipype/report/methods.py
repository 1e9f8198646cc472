"""Methods text, made from the settings that were used and from what the runs recorded."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from lica_nipype.declarations import AUTO
from lica_nipype.images.grid import SurfaceGrid
from lica_nipype.images.naming import LEAST_SCORE, SEITZMAN
from lica_nipype.images.surfaces import HCP_CREDIT
from lica_nipype.inputs.ledger.excluded import describe_exclusion
from lica_nipype.model.rotation import STARTS_PER_RESTART
from lica_nipype.model.templates import N_DISPLACED, PRESENCE_LEVEL
from lica_nipype.phrases import count, listed, some
from lica_nipype.report.citations import WORKS
from lica_nipype.report.context import Context
from lica_nipype.report.methods_of_tests import MethodsOfTests
from lica_nipype.report.paragraphs import Paragraphs
from lica_nipype.stats.design.matrix import SUBJECT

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


class Methods(Paragraphs):
    """The methods text of an analysis, as `paragraphs` and the `references` that they cite."""

    def __init__(self, context: Context) -> None:
        super().__init__(context, set())
        fit = self._fixed_networks if context.record.networks else self._fit
        steps = self._sample, self._denoising, self._scale, fit, self._artefacts
        tests = MethodsOfTests(context, self._cited).sentences()
        sentences = *(step() for step in steps), *tests, self._meshes()
        self.paragraphs = [" ".join(own) for own in sentences if own]
        self.references = [WORKS[key].long for key in sorted(self._cited)]

    def markdown(self) -> str:
        """Return the text and its references as Markdown."""
        paragraphs = "\n\n".join(map(as_markdown, self.paragraphs))
        references = "\n".join(f"- {as_markdown(line)}" for line in self.references)
        return f"# Methods\n\n{paragraphs}\n\n## References\n\n{references}\n"

    def bibtex(self) -> str:
        """Return the cited works as BibTeX."""
        return "\n".join(WORKS[key].bibtex(key) for key in sorted(self._cited))

    def _sample(self) -> list[str]:
        context = self._context
        table, entities = context.analysis.study.table, context.record.entities
        version = context.description.generated_by[0]["Version"]
        space = f" in {entities['space']} space" if "space" in entities else ""
        pipelines = [" ".join(x.values()) for x in context.description.input_pipelines]
        space += f", from {listed(pipelines)}," if pipelines else ""
        text = [
            f"Preprocessed BOLD series{space} were analysed with lica-nipype {version}, which is "
            f"built on Nipype {self._cite('gorgolewski2011')}.",
            f"The decomposition used {count(len(table), 'visit')} of "
            f"{count(table[SUBJECT].nunique(), 'person')}.",
        ]
        runs, excluded = context.record.runs, context.description.excluded_runs
        withheld = Counter(context.description.withheld)
        if n_excluded := len(excluded) + withheld["ExcludedRuns"]:
            reasons = Counter(run["reason"] for run in excluded)
            stated = [f"{why}: {n}" for why, n in reasons.items() if why != describe_exclusion("")]
            n_people = len({run[SUBJECT] for run in excluded}) + withheld["ExcludedPeople"]
            text.append(
                f"After quality control, {count(n_excluded, 'run')} of {count(n_people, 'person')} "
                f"{'was' if n_excluded == 1 else 'were'} excluded"
                + f" ({some(stated, 20)})" * bool(stated)
                + "."
            )
        if lost := sum(not run["included"] for run in runs) + withheld["UnusableRuns"]:
            text.append(
                f"Of {count(len(runs) + withheld['UnusableRuns'], 'run')} "
                f"{'that remained' if n_excluded else 'found'}, {lost} could not be used."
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
