"""SLURM's commands, and what a node asks of `sbatch`."""

import math
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from lica_nipype.errors import InputError, Problems, warn

DEFAULT_MINUTES = 60
# A node's `mem_gb` is for its data; a job also holds Python and the libraries.
INTERPRETER_GB = 0.5

_COMMANDS = ("sbatch", "squeue", "scancel", "sinfo", "scontrol")
_COMMAND_SECONDS = 120
_KEPT_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")
# The jobs could not be followed with these.
_REFUSED = {"--array": "-a", "--clusters": "-M", "--dependency": "-d", "--wait": "-W"}
_REFUSED |= {"--wrap": "", "--test-only": ""}
_DURATION = re.compile(r"(?:([0-9]+)-)?([0-9]+)(?::([0-9]+))?(?::([0-9]+))?")


class SlurmError(RuntimeError):
    """One of SLURM's commands failed."""


def call(*command: str, text: str = "") -> str:
    """Run a SLURM command, without a shell and without the settings of an enclosing job."""
    dropped = ("SLURM_", "SQUEUE_", "SINFO_", "SCANCEL_", "SBATCH_WAIT", "SBATCH_ARRAY_INX")
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(dropped) or name.startswith(_KEPT_VARIABLES)
    }
    try:
        done = subprocess.run(
            command,
            input=os.fsencode(text),
            capture_output=True,
            env=environment,
            timeout=_COMMAND_SECONDS,
            start_new_session=True,  # A second Ctrl-C must not reach scancel.
        )
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{command[0]} gave no answer in {_COMMAND_SECONDS} s") from None
    except OSError as error:
        raise SlurmError(f"{command[0]} cannot be run: {error.strerror}") from None
    if done.returncode:
        said = " ".join(done.stderr.decode(errors="replace").split()).rstrip(".")
        raise SlurmError(said or f"{command[0]} exited with status {done.returncode}")
    return done.stdout.decode(errors="replace")


def parse_minutes(text: str) -> float | None:
    """A duration in one of SLURM's forms, such as `90`, `1:30:00` and `2-12`."""
    match = _DURATION.fullmatch(text)
    if not match:
        return None
    days, *parts = match.groups()
    numbers = [int(part) for part in parts if part is not None]
    units = (60, 1, 1 / 60) if days is not None or len(numbers) == 3 else (1, 1 / 60)
    return int(days or 0) * 1440 + sum(n * unit for n, unit in zip(numbers, units, strict=False))


def _option(arguments: Sequence[str], long: str, short: str = "") -> str | None:
    """The last value that the arguments give an option."""
    value = None
    for word, following in zip(arguments, [*arguments[1:], ""], strict=False):
        if word == long or (short and word == short):
            value = following
        elif word.startswith(f"{long}="):
            value = word.partition("=")[2]
        elif short and word.startswith(short):
            value = word[len(short) :]
    return value


def _split(text: object, where: str, *, comments: bool = False) -> list[str]:
    try:
        if isinstance(text, str):
            return shlex.split(text, comments=comments)
    except ValueError:
        pass
    raise InputError(f'{where} is {text!r}: give options as text, such as "--qos=long".')


def _template(written: object) -> tuple[str, list[str]]:
    """The top of every job script, and the options of its #SBATCH lines."""
    text = str(written or "#!/bin/sh")
    if not text.startswith("#!"):
        try:
            text = Path(text).read_text()
        except (OSError, ValueError):
            raise InputError(
                f"The plugin's template, {text!r}, is neither a readable file nor a script that "
                "begins with #!. Correct it."
            ) from None
    lines = text.splitlines()
    options = [line.removeprefix("#SBATCH") for line in lines if line.startswith("#SBATCH")]
    rest = [line for line in lines if not line.startswith("#SBATCH")]
    header = "\n".join(rest if text.startswith("#!") else ["#!/bin/bash", *rest])
    return header, [word for line in options for word in _split(line, "#SBATCH", comments=True)]


class _Machine(NamedTuple):
    megabytes: float
    cpus: float
    minutes: float


def _machines(partition: str | None) -> list[_Machine]:
    """Each kind of computer in the partition, or in the default one."""
    kinds: dict[str, set[_Machine]] = {}
    for line in call("sinfo", "-h", "--all", "--exact", "-o", "%P|%m|%c|%B|%l").splitlines():
        if match := re.fullmatch(r"([^|]+)\|([0-9]+)\+?\|([0-9]+)\+?\|(.*)\|(.*)", line.strip()):
            name, megabytes, cpus, most_cpus, time = match.groups()
            usable = min(int(cpus), int(most_cpus) if most_cpus.isdecimal() else math.inf)
            machine = _Machine(int(megabytes), usable, parse_minutes(time) or math.inf)
            kinds.setdefault(name, set()).add(machine)
    names = {name.rstrip("*"): name for name in kinds}
    chosen = partition.split(",") if partition else [n[:-1] for n in kinds if n.endswith("*")]
    if not set(chosen) <= names.keys():
        raise InputError(
            f"SLURM has no partition {partition!r}. Choose among {', '.join(names)} with "
            "--slurm-partition."
        )
    # Some sites have no default, and pick a partition for each job themselves.
    return [machine for name in chosen or names for machine in kinds[names[name]]]


@dataclass(frozen=True)
class Requests:
    """The user's options for every job, and the limits within which a node's needs are asked."""

    header: str
    options: tuple[str, ...]
    machines: tuple[_Machine, ...]
    most_gb: float

    @classmethod
    def prepare(
        cls, flags: Mapping[str, str | None], plugin_args: Mapping[str, Any], most_gb: float | None
    ) -> Self:
        """`flags` are sbatch's long options, and override the plugin's arguments."""
        if absent := [command for command in _COMMANDS if not shutil.which(command)]:
            raise InputError(
                f"The SLURM plugins need {', '.join(absent)} on the PATH. Run the command on a "
                "cluster's login node, outside any container, or use --plugin MultiProc."
            )
        header, options = _template(plugin_args.get("template"))
        options += _split(plugin_args.get("sbatch_args", ""), "sbatch_args")
        options += [f"--{name}={value}" for name, value in flags.items() if value is not None]
        problems = Problems()
        for long, short in _REFUSED.items():
            if _option(options, long, short) is not None:
                problems.add(f"Jobs submitted with {long} cannot be followed. Leave it out.")
        machines: list[_Machine] = []
        with problems.gather():
            partition = _option(options, "--partition", "-p") or os.environ.get("SBATCH_PARTITION")
            try:
                machines = _machines(partition)
            except SlurmError as error:
                problems.add(f"SLURM does not answer ({error}). Try again when sinfo works.")
        with problems.gather():
            _check_time(_option(options, "--time", "-t"), machines)
        problems.raise_any()
        return cls(header, tuple(options), tuple(machines), most_gb or math.inf)

    def of(self, node: Any, cpus: int) -> list[str]:
        """The node's needs, cut to what one computer has. The user's options come later and win."""
        own = node.plugin_args or {}
        wanted = _Machine(
            math.ceil(1024 * min(node.mem_gb + INTERPRETER_GB, self.most_gb)),
            cpus,
            max(1, math.ceil(own.get("minutes", DEFAULT_MINUTES))),
        )
        granted = max((_Machine(*map(min, wanted, has)) for has in self.machines), default=wanted)
        extra = [*self.options, *_split(own.get("sbatch_args", ""), f"{node.name}'s sbatch_args")]
        asked = ["--nodes=1", "--ntasks=1", f"--cpus-per-task={granted.cpus:.0f}"]
        # sbatch refuses two ways of asking for memory.
        if not any(_option(extra, name) for name in ("--mem", "--mem-per-cpu", "--mem-per-gpu")):
            asked.append(f"--mem={granted.megabytes:.0f}M")
            if granted.megabytes < wanted.megabytes:
                warn(
                    f"{node.name} may need {wanted.megabytes / 1024:.1f} GB, but the partition "
                    f"offers {granted.megabytes / 1024:.1f}. If it is killed, choose another with "
                    "--slurm-partition."
                )
        return [*asked, f"--time={granted.minutes:.0f}", *extra]


def _check_time(time: str | None, machines: list[_Machine]) -> None:
    if time is None or time.upper() in ("UNLIMITED", "INFINITE"):
        return
    minutes = parse_minutes(time)
    if minutes is None:
        raise InputError(f"--slurm-time is {time!r}: give minutes, HH:MM:SS or DAYS-HH:MM:SS.")
    longest = max((machine.minutes for machine in machines), default=math.inf)
    if minutes > longest:
        raise InputError(
            f"--slurm-time {time} is over the partition's limit of {longest:g} minutes, so no job "
            "would start. Lower it, or choose another partition with --slurm-partition."
        )
