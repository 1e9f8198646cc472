"""The names of all outputs, as pybids path patterns.

One table drives the writers, `.bidsignore` and the removal of an earlier analysis.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids.layout.writing import build_path

from lica_nipype.stats.measures import MEASURES

LABEL_ENDINGS = ("", "PCA", "Denoised", "FDR", "FWE")
"""The endings that an analysis adds to its --desc in file names."""

# The tables give the ends of names. {image}, {labels} and {series} are the format's extensions.
REDUCED = {
    "pca": "desc-{desc}PCA_components{image}",
    "pca_mixing": "desc-{desc}PCA_mixing.tsv",
    "pca_mean": "desc-{desc}PCA_boldref{image}",
    "pca_scale": "desc-{desc}PCA_scale{image}",
    "denoised": "desc-{desc}Denoised_bold{series}",
}
"""What the participant level stores for a visit or a run."""
VISIT = {
    "visit_maps": "desc-{desc}_components{image}",
    "visit_variance": "stat-variance_desc-{desc}_components{image}",
    "mixing": "desc-{desc}_mixing.tsv",
    "relmat": "desc-{desc}_relmat.tsv",
}
"""What the group level writes for a visit or a run."""
_CONTRAST = "contrast-{name}_"
GROUP = {
    "mask": "desc-{desc}_mask{image}",
    "components": "desc-{desc}_components{image}",
    "probability": "stat-prob_desc-{desc}_components{image}",
    "component_variance": "stat-variance_desc-{desc}_components{image}",
    "mean": "desc-{desc}_boldref{image}",
    "decomposition": "desc-{desc}_decomposition.json",
    "model": "desc-{desc}_model.npz",
    "surfaces": "desc-{desc}_surfaces.npz",
    "places": "desc-{desc}_places.npz",
    "unmixed": "desc-{desc}_unmixed.npy",
    "metrics": "desc-{desc}_metrics.tsv",
    "design": "desc-{desc}_design.tsv",
    "qc": "desc-{desc}_qc.tsv",
    "ledger": "desc-{desc}_ledger.tsv",
    "amplitudes": "desc-{desc}_amplitudes.tsv",
    "region_map": "desc-{desc}_regions{labels}",
    "region_list": "desc-{desc}_regions.tsv",
    "values": "desc-{desc}_values.tsv",
    "individuals": "desc-{desc}_individuals.tsv",
    "participants": "desc-{desc}_participants.tsv",
    "dropout": "desc-{desc}_dropout.tsv",
    "flow": "desc-{desc}_flow.tsv",
    "balance": "desc-{desc}_balance.tsv",
    "reliability": "desc-{desc}_reliability.tsv",
    "sensitivity": "desc-{desc}_sensitivity.tsv",
    "findings": "desc-{desc}_findings.tsv",
    **{
        stat: f"{_CONTRAST}stat-{stat}_desc-{{desc}}_statmap{{image}}"
        for stat in ("effect", "variance", "F", "z", "p")
    },
    "p_fdr": _CONTRAST + "stat-p_desc-{desc}FDR_statmap{image}",
    "p_fwe": _CONTRAST + "stat-p_desc-{desc}FWE_statmap{image}",
    "clusters": _CONTRAST + "desc-{desc}_clusters.tsv",
    "cluster_map": _CONTRAST + "desc-{desc}_clusters{image}",
    "cluster_labels": _CONTRAST + "desc-{desc}_clusters{labels}",
    **{x.table: f"{_CONTRAST}desc-{{desc}}_{x.table}.tsv" for x in MEASURES},
    "prediction": "pattern-{name}_stat-effect_desc-{desc}_statmap{image}",
    "prediction_error": "pattern-{name}_stat-se_desc-{desc}_statmap{image}",
}
"""What the group level writes for the whole study."""
ABOUT_PEOPLE = (
    *("model", "unmixed", "design", "qc", "ledger", "amplitudes", "values", "individuals"),
    "participants",  # Its means at two sessions give away the values of those who left.
)
"""Those of its files that hold single people's IDs or values."""

# The starts of names. {source} is all the entities of the input, in its own order.
_VISIT_START = "sub-{sub}[/ses-{ses}]/func/{source}_"
_GROUP_START = (
    "tpl-{space}[/cohort-{cohort}]/{datatype}/"
    "tpl-{space}[_cohort-{cohort}][_task-{task}][_res-{res}][_den-{den}]_"
)
HIDDEN = ".lica"
"""The folder, in the output folder, of locks and unfinished work."""
PYBIDS_CONFIG, LOADED_BY_PYBIDS = "pybids.json", "layout_config.json"
"""The names of pybids' configuration. pybids loads the second unasked, and then fails if a script
brings the same entities, as those for earlier releases had to. So only exports have that one."""
UNKNOWN = "unknown"
"""The template of files whose names give no space."""
_EXTENSION = r"((\.dscalar|\.dlabel|\.dtseries)?\.nii(\.gz)?|\.tsv|\.np[yz]|\.json)$"


def sidecar(path: Path) -> Path:
    """Return the path of the JSON file that describes `path`."""
    return path.with_name(re.sub(_EXTENSION, "", path.name) + ".json")


def shared_entities(runs: Sequence[Mapping[str, str]]) -> dict[str, str]:
    """Return the entities on which all runs of a visit agree. They name the visit's files."""
    return {k: v for k, v in runs[0].items() if all(run.get(k) == v for run in runs)}


def visit_folder(root: Path, subject: str, session: str | None) -> Path:
    """Return the folder of a visit's outputs."""
    return root / f"sub-{subject}" / (f"ses-{session}" if session else "") / "func"


@dataclass(frozen=True)
class Names:
    """The paths of one analysis's files under `root`."""

    root: Path
    desc: str
    is_cifti: bool
    entities: Mapping[str, str]
    """The task, space, cohort, res and den in the names of the group's files."""

    def _path(self, pattern: str, fields: Mapping[str, str]) -> Path:
        kinds = {"image": "dscalar", "labels": "dlabel", "series": "dtseries"}
        own = {key: f".{kind}.nii" if self.is_cifti else ".nii.gz" for key, kind in kinds.items()}
        return self.root / build_path({**fields, **own, "desc": self.desc}, [pattern])

    def source(self, kind: str, entities: Mapping[str, str]) -> Path:
        """Return the path of a kind of file in `REDUCED` or `VISIT`, for a visit or a run."""
        if kind == "denoised" and {"space", "cohort"} <= entities.keys():  # as BIDS spells it
            entities = {
                **entities,
                "space": f"{entities['space']}+{entities['cohort']}",
                "cohort": "",
            }
        pairs = (f"{key}-{label}" for key, label in entities.items() if label and key != "desc")
        fields = {**entities, "source": "_".join(pairs)}
        return self._path(_VISIT_START + (REDUCED | VISIT)[kind], fields)

    def group(self, kind: str, name: str = "") -> Path:
        """Return the path of a kind of file in `GROUP`. `name` is the contrast's, if it has one."""
        fields = {"space": UNKNOWN, **self.entities, "name": name, "datatype": "func"}
        if kind == "mask":  # The BIDS validator accepts a template's mask only in anat/.
            fields |= {"datatype": "anat", "task": ""}
        return self._path(_GROUP_START + GROUP[kind], {k: v for k, v in fields.items() if v})


def report_file(root: Path, desc: str) -> Path:
    """Return the path of the HTML report."""
    return root / f"desc-{desc}_report.html"


def log_file(root: Path, desc: str, ending: str) -> Path:
    """Return the path of a file in logs/."""
    return root / "logs" / f"desc-{desc}_{ending}"


def figure_folder(root: Path, desc: str) -> Path:
    """Return the folder of the report's figures."""
    return root / "figures" / f"desc-{desc}"


def report_files(root: Path, desc: str) -> list[Path]:
    """Return the report's page, figures and texts for a paper, as far as they exist."""
    texts = (log_file(root, desc, x) for x in ("CITATION.md", "CITATION.bib", "RESULTS.md"))
    paths = report_file(root, desc), *texts, *figure_folder(root, desc).glob("*")
    return [path for path in paths if path.is_symlink() or path.is_file()]


def bidsignore() -> list[str]:
    """Return the lines of `.bidsignore`: BIDS has no names yet for networks or statistical maps."""
    endings = (t for k, t in (REDUCED | VISIT | GROUP).items() if k not in ("denoised", "mask"))
    suffixes = dict.fromkeys(re.findall(r"_([a-z]+)[.{][^_]*$", t)[0] for t in endings)
    cifti = ["*_mask.dscalar.nii", "*_bold.dtseries.nii", "*fsLR*_mask.*", "*fsLR*_bold.*"]
    configs = PYBIDS_CONFIG, LOADED_BY_PYBIDS
    return ["*.html", "logs", "figures", *configs, *cifti, *(f"*_{s}.*" for s in suffixes)]


def visit_files(root: Path, pattern: str, subjects: Sequence[str] = ("*",)) -> Iterator[Path]:
    """Yield the files in visits' folders whose names match a glob `pattern`."""
    for subject in subjects:
        yield from root.glob(f"sub-{subject}/func/{pattern}")
        yield from root.glob(f"sub-{subject}/ses-*/func/{pattern}")


def group_files(root: Path, pattern: str) -> Iterator[Path]:
    """Yield the files in templates' folders whose names match a glob `pattern`."""
    for folder in ("func", "anat", "cohort-*/func", "cohort-*/anat"):
        yield from root.glob(f"tpl-*/{folder}/{pattern}")


def analysis_files(root: Path, desc: str) -> list[Path]:
    """Return what the group level wrote under `desc`, which leaves out the stored reductions."""
    endings = [
        re.sub(_EXTENSION, "", t[t.index("desc-") :].format(desc=desc, image="", labels=""))
        for t in (*VISIT.values(), *GROUP.values())
    ]
    ours = re.compile(rf"^(sub|tpl)-.*_({'|'.join(endings)}){_EXTENSION}")
    pattern = f"*_desc-{desc}*"
    found = [*visit_files(root, pattern), *group_files(root, pattern)]
    return sorted((path for path in found if ours.match(path.name)), key=str)
