"""The works that the methods text can cite."""

from dataclasses import dataclass

_UMLAUTS = str.maketrans({"ä": '{\\"a}', "Ö": '{\\"O}', "ü": '{\\"u}'})


@dataclass(frozen=True)
class Work:
    """A journal article."""

    authors: str
    """Each author as "Surname, Initials", joined by "and" as in BibTeX."""
    year: int
    title: str
    journal: str
    volume: int
    pages: str
    doi: str = ""

    @property
    def short(self) -> str:
        """The citation in running text, such as "Wang and Guo, 2019"."""
        names = [author.split(",")[0] for author in self.authors.split(" and ")]
        return f"{' and '.join(names) if len(names) < 3 else names[0] + ' et al.'}, {self.year}"

    @property
    def long(self) -> str:
        """The entry in the list of references."""
        authors = self.authors.replace(" and others", " et al.").replace(" and ", ", ")
        doi = f" doi:{self.doi}" if self.doi else ""
        place = f"{self.journal}, {self.volume}, {self.pages}"
        return f"{authors} ({self.year}). {self.title}. {place}.{doi}"

    def bibtex(self, key: str) -> str:
        fields = {
            "author": self.authors.translate(_UMLAUTS),
            "title": f"{{{self.title}}}",
            "journal": self.journal.replace("&", "\\&"),
            "year": self.year,
            "volume": self.volume,
            "pages": self.pages.replace("-", "--"),
            "doi": self.doi,
        }
        lines = [f"  {name} = {{{value}}}" for name, value in fields.items() if value]
        return f"@article{{{key},\n" + ",\n".join(lines) + "\n}\n"


_RSS = "Journal of the Royal Statistical Society, Series B"
# fmt: off
WORKS = {
    "crawford2007": Work(
        "Crawford, J. R. and Garthwaite, P. H.",
        2007,
        "Using regression equations built from summary data in the neuropsychological assessment "
        "of the individual case",
        "Neuropsychology",
        21,
        "611-620",
    ),
    "fair2020": Work(
        "Fair, D. A. and Miranda-Dominguez, O. and Snyder, A. Z. and others", 2020,
        "Correction of respiratory artifacts in MRI head motion estimates", "NeuroImage", 208,
        "116400", "10.1016/j.neuroimage.2019.116400"),
    "smyth2004": Work(
        "Smyth, G. K.",
        2004,
        "Linear models and empirical Bayes methods for assessing differential expression in "
        "microarray experiments",
        "Statistical Applications in Genetics and Molecular Biology",
        3,
        "Article 3",
        "10.2202/1544-6115.1027",
    ),
    "behzadi2007": Work(
        "Behzadi, Y. and Restom, K. and Liau, J. and Liu, T. T.", 2007,
        "A component based noise correction method (CompCor) for BOLD and perfusion based fMRI",
        "NeuroImage", 37, "90-101", "10.1016/j.neuroimage.2007.04.042"),
    "bell2002": Work(
        "Bell, R. M. and McCaffrey, D. F.", 2002,
        "Bias reduction in standard errors for linear regression with multi-stage samples",
        "Survey Methodology", 28, "169-181"),
    "benjamini1995": Work(
        "Benjamini, Y. and Hochberg, Y.", 1995,
        "Controlling the false discovery rate: a practical and powerful approach to multiple "
        "testing", _RSS, 57, "289-300", "10.1111/j.2517-6161.1995.tb02031.x"),
    "calhoun2001": Work(
        "Calhoun, V. D. and Adali, T. and Pearlson, G. D. and Pekar, J. J.", 2001,
        "A method for making group inferences from functional MRI data using independent "
        "component analysis", "Human Brain Mapping", 14, "140-151", "10.1002/hbm.1048"),
    "cameron2008": Work(
        "Cameron, A. C. and Gelbach, J. B. and Miller, D. L.", 2008,
        "Bootstrap-based improvements for inference with clustered errors",
        "The Review of Economics and Statistics", 90, "414-427", "10.1162/rest.90.3.414"),
    "friston1996": Work(
        "Friston, K. J. and Williams, S. and Howard, R. and Frackowiak, R. S. J. and Turner, R.",
        1996, "Movement-related effects in fMRI time-series",
        "Magnetic Resonance in Medicine", 35, "346-355", "10.1002/mrm.1910350312"),
    "gorgolewski2011": Work(
        "Gorgolewski, K. and Burns, C. D. and Madison, C. and others", 2011,
        "Nipype: a flexible, lightweight and extensible neuroimaging data processing framework "
        "in Python", "Frontiers in Neuroinformatics", 5, "13", "10.3389/fninf.2011.00013"),
    "hyvarinen1999": Work(
        "Hyvärinen, A.", 1999,
        "Fast and robust fixed-point algorithms for independent component analysis",
        "IEEE Transactions on Neural Networks", 10, "626-634", "10.1109/72.761722"),
    "nickerson2017": Work(
        "Nickerson, L. D. and Smith, S. M. and Öngür, D. and Beckmann, C. F.", 2017,
        "Using dual regression to investigate network shape and amplitude in functional "
        "connectivity analyses", "Frontiers in Neuroscience", 11, "115",
        "10.3389/fnins.2017.00115"),
    "power2012": Work(
        "Power, J. D. and Barnes, K. A. and Snyder, A. Z. and Schlaggar, B. L. and "
        "Petersen, S. E.", 2012,
        "Spurious but systematic correlations in functional connectivity MRI networks arise from "
        "subject motion", "NeuroImage", 59, "2142-2154", "10.1016/j.neuroimage.2011.10.018"),
    "pustejovsky2018": Work(
        "Pustejovsky, J. E. and Tipton, E.", 2018,
        "Small-sample methods for cluster-robust variance estimation and hypothesis testing in "
        "fixed effects models", "Journal of Business & Economic Statistics", 36, "672-683",
        "10.1080/07350015.2016.1247004"),
    "satterthwaite2013": Work(
        "Satterthwaite, T. D. and Elliott, M. A. and Gerraty, R. T. and others", 2013,
        "An improved framework for confound regression and filtering for control of motion "
        "artifact in the preprocessing of resting-state functional connectivity data",
        "NeuroImage", 64, "240-256", "10.1016/j.neuroimage.2012.08.052"),
    "seitzman2020": Work(
        "Seitzman, B. A. and Gratton, C. and Marek, S. and others", 2020,
        "A set of functionally-defined brain regions with improved representation of the "
        "subcortex and cerebellum", "NeuroImage", 206, "116290",
        "10.1016/j.neuroimage.2019.116290"),
    "smith2009": Work(
        "Smith, S. M. and Nichols, T. E.", 2009,
        "Threshold-free cluster enhancement: addressing problems of smoothing, threshold "
        "dependence and localisation in cluster inference",
        "NeuroImage", 44, "83-98", "10.1016/j.neuroimage.2008.03.061"),
    "tzourio2002": Work(
        "Tzourio-Mazoyer, N. and Landeau, B. and Papathanassiou, D. and others", 2002,
        "Automated anatomical labeling of activations in SPM using a macroscopic anatomical "
        "parcellation of the MNI MRI single-subject brain",
        "NeuroImage", 15, "273-289", "10.1006/nimg.2001.0978"),
    "wang2019": Work(
        "Wang, Y. and Guo, Y.", 2019,
        "A hierarchical independent component analysis model for longitudinal neuroimaging "
        "studies", "NeuroImage", 189, "380-400", "10.1016/j.neuroimage.2018.12.024"),
    "winkler2016": Work(
        "Winkler, A. M. and Ridgway, G. R. and Douaud, G. and Nichols, T. E. and Smith, S. M.",
        2016, "Faster permutation inference in brain imaging",
        "NeuroImage", 141, "502-516", "10.1016/j.neuroimage.2016.05.068"),
}
# fmt: on
