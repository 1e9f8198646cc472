"""The command's own options, which decide how it runs or are short for a setting.

The options that do change results are in `settings.py`.
"""

from lica_nipype.declarations import Option
from lica_nipype.settings import PLUGINS, SECTIONS

_COUNT = 1, 10**6
_RUNNING = {
    "plugin": Option(None, "where the workflow runs (default: MultiProc)", choices=PLUGINS),
    "use_plugin": Option(None, "a Nipype plugin file, in YAML or JSON", "FILE"),
    "slurm_partition": Option(None, "the partition for SLURM jobs", "NAME"),
    "slurm_account": Option(None, "the account for SLURM jobs", "NAME"),
    "slurm_time": Option(None, "the time limit of each SLURM job (default: an estimate)", "TIME"),
    "nprocs": Option(
        None,
        "the number of processors to use (default: what the job is allowed)",
        "N",
        bounds=_COUNT,
        aliases=("--nthreads", "--n-cpus", "--n_cpus"),
    ),
    "omp_nthreads": Option(
        None, "the most threads for one step (default: --nprocs)", "N", bounds=_COUNT
    ),
    "mem": Option(
        None,
        "the most memory to use, as 8G or a number of MB (default: what the job is allowed)",
        "SIZE",
        aliases=("--mem-mb", "--mem_mb"),
    ),
    "work_dir": Option(
        None, "a folder for temporary files (default: ./work)", "DIR", aliases=("-w",)
    ),
    "clean_workdir": Option(False, "empty this analysis's work folder before and after the run"),
    "config_file": Option(None, "options in JSON, TOML or YAML; the command line wins", "FILE"),
    "dry_run": Option(False, "check the inputs and print the plan, but write nothing"),
    "skip_bids_validation": Option(
        False,
        "accepted, as in other BIDS Apps; the validator is never run",
        aliases=("--skip-bids-validator", "--skip_bids_validator"),
    ),
    "write_graph": Option(False, "save the workflow's graph in logs/"),
}

GROUPS = {section.title: section.declared() for section in SECTIONS.values()} | {
    "Running": _RUNNING
}
"""Every option, under its heading in `--help-all`."""
GROUPS["Denoising"]["disable_bandpass_filter"] = Option(False, "keep all frequencies")
GROUPS["Outputs"]["reports_only"] = Option(False, "only rebuild a finished analysis's report")
del GROUPS["Tests"]["random_seed"]  # It is shown under Fitting.

OPTIONS: dict[str, Option] = {k: v for group in GROUPS.values() for k, v in group.items()}
EVERYDAY = (
    *("formula", "covariates", "time", "contrast", "n_components", "derivatives"),
    *("participant_label", "nuisance_regressors", "desc", "dry_run", "nprocs", "mem", "work_dir"),
)
"""The options that `--help` shows."""
