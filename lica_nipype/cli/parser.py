"""The command line's arguments. It imports no numerical library, so that --help is quick."""

import argparse
from typing import Any, NoReturn

from lica_nipype import __version__
from lica_nipype.errors import InputError
from lica_nipype.option_help import HELP
from lica_nipype.settings import AUTO, CHOICES, DEFAULTS, PLUGINS, flag

_GROUPS = {
    "Selecting runs": "derivatives participant_label session_label task_id space bids_filter_file "
    "file_format mask max_excluded",
    "Denoising": "nuisance_regressors fd_thresh dummy_scans min_time lower_bpf upper_bpf "
    "disable_bandpass_filter smoothing write_denoised",
    "Fitting": "n_components method map_scale n_states n_restarts max_iter random_seed",
    "Design": "covariates formula constant_terms time",
    "Tests": "contrast omnibus predict variance n_permutations fwe_method cluster_threshold "
    "test_components test_region",
    "Outputs": "desc write_variances reference_maps no_report reports_only",
    "Running": "plugin use_plugin slurm_partition slurm_account slurm_time nprocs omp_nthreads mem "
    "work_dir clean_workdir config_file dry_run write_graph",
}
# The command's own options: whether each takes a value, and what it means.
_OWN: dict[str, tuple[Any, str]] = {
    "disable_bandpass_filter": (False, "filter nothing, as --lower-bpf 0 --upper-bpf 0"),
    "reports_only": (False, "rebuild the report of a finished analysis"),
    "plugin": (None, "where steps run (default: MultiProc)"),
    "use_plugin": (None, "a Nipype plugin file, in YAML or JSON"),
    "slurm_partition": (None, "the partition for SLURM jobs"),
    "slurm_account": (None, "the account for SLURM jobs"),
    "slurm_time": (None, "the time limit of each SLURM job, in place of its own estimate"),
    "nprocs": (None, "processors to use (default: what the job is allowed)"),
    "omp_nthreads": (None, "threads for each group step (default: --nprocs, at most 8)"),
    "mem": (
        None,
        "memory to use, such as 8G; a bare number is MB (default: what the job is allowed)",
    ),
    "work_dir": (None, "folder for temporary files (default: ./work)"),
    "clean_workdir": (False, "empty this analysis's work folder before and after the run"),
    "config_file": (None, "options in a JSON, TOML or YAML file; those on the command line win"),
    "dry_run": (False, "check the inputs and print the plan, but write nothing"),
    "write_graph": (False, "save the workflow's graph in logs/"),
}
_ALIASES = {
    "derivatives": ["-d"],
    "task_id": ["-t"],
    "n_components": ["-n"],
    "work_dir": ["-w"],
    "nprocs": ["--nthreads", "--n-cpus", "--n_cpus"],
    "mem": ["--mem-mb", "--mem_mb"],
}
_METAVARS = {
    "FILE": "bids_filter_file mask covariates reference_maps use_plugin config_file",
    "LABEL": "participant_label session_label task_id space desc",
    "N": "n_restarts max_iter random_seed n_permutations nprocs omp_nthreads test_components",
    "N|auto": "n_components dummy_scans",
    "MM": "fd_thresh smoothing",
    "HZ": "lower_bpf upper_bpf",
    "S": "min_time",
    "Z": "cluster_threshold",
    "SHARE": "max_excluded",
    "[NAME=]PATH": "derivatives",
    "TERM": "constant_terms",
    "COLUMN": "time",
    "TEXT": "formula contrast predict",
    "DIR": "work_dir",
    "NAME": "slurm_partition slurm_account",
    "TIME": "slurm_time",
    "SIZE": "mem",
}
OPTIONS = {
    name: DEFAULTS.get(name, _OWN.get(name, [None])[0])
    for names in _GROUPS.values()
    for name in names.split()
}
"""Every option, with its default."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See lica-nipype --help.")


def number(text: str) -> int | float | str:
    """Text that is no number is passed on, so that all bad values are refused together."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _add(group: Any, name: str) -> None:
    default, text = (DEFAULTS[name], HELP[name]) if name in DEFAULTS else _OWN[name]
    short = [alias for alias in _ALIASES.get(name, []) if not alias.startswith("--")]
    group_flags = [*short, flag(name)]
    hidden = [a for a in (f"--{name}", *_ALIASES.get(name, [])) if a not in group_flags]
    details: dict[str, Any] = {"dest": name, "default": None}
    if isinstance(default, bool):
        details["action"] = "store_true"
    else:
        choices = CHOICES.get(name, PLUGINS if name == "plugin" else ())
        metavar = next((m for m, names in _METAVARS.items() if name in names.split()), None)
        details["metavar"] = metavar or "{" + ",".join(map(str, choices)) + "}"
        if name in ("contrast", "predict"):
            details["action"] = "append"
        elif isinstance(default, tuple):
            details |= {"action": "extend", "nargs": "+"}
        elif (
            isinstance(default, int | float)
            or default == AUTO
            or name in ("nprocs", "omp_nthreads")
        ):
            details["type"] = number
        if default not in (None, ()):
            text += (
                f" (default: {default:g})"
                if isinstance(default, float)
                else f" (default: {default})"
            )
    group.add_argument(*group_flags, help=text.replace("%", "%%"), **details)
    if hidden:
        group.add_argument(*hidden, help=argparse.SUPPRESS, **details)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lica-nipype",
        usage="lica-nipype BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Longitudinal ICA of fMRIPrep output: brain networks, how they change over "
        "visits, and whether groups change differently.",
        epilog="Exit status: 0 done, 1 the run failed, 2 the arguments or inputs were refused.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "bids_dir", metavar="BIDS_DIR", help="fMRIPrep's output, or the raw data set that holds it"
    )
    parser.add_argument("output_dir", metavar="OUTPUT_DIR", help="where the derivatives go")
    parser.add_argument(
        "analysis_level",
        choices=["participant", "group"],
        help="participant denoises and reduces each visit; group does what is missing of that, "
        "then fits, tests and reports",
    )
    parser.add_argument("--version", action="version", version=f"lica-nipype {__version__}")
    parser.add_argument(
        "-v", "--verbose", action="count", default=0, help="print each step, and tracebacks"
    )
    for title, names in _GROUPS.items():
        group = parser.add_argument_group(title)
        for name in names.split():
            _add(group, name)
    return parser
