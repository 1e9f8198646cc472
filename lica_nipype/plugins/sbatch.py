"""What a node asks of `sbatch`: its needs, within the partition's limits, and users' options."""

import math
import os
import re
import shlex
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from lica_nipype.errors import InputError, Problems, warn
from lica_nipype.plugins.queue import SlurmError, ask

DEFAULT_MINUTES = 60
# A node's `mem_gb` is for its data; a job also holds Python and the libraries.
INTERPRETER_GB = 0.5

_COMMANDS = ("sbatch", "squeue", "scancel", "sinfo", "scontrol")
# With any of these options, the run could not find its jobs in the queue.
_REFUSED = {"--array": "-a", "--clusters": "-M", "--dependency": "-d", "--wait": "-W"}
_REFUSED |= {"--wrap": "", "--test-only": ""}
_DURATION = re.compile(r"(?:([0-9]+)-)?([0-9]+)(?::([0-9]+))?(?::([0-9]+))?")


def parse_minutes(text: str) -> float | None:
    """Return the minutes of a duration as SLURM writes it, such as `90`, `1:30:00` or `2-12`."""
    match = _DURATION.fullmatch(text)
    if not match:
        return None
    days, *parts = match.groups()
    numbers = [int(part) for part in parts if part is not None]
    units = (60, 1, 1 / 60) if days is not None or len(numbers) == 3 else (1, 1 / 60)
    return int(days or 0) * 1440 + sum(n * unit for n, unit in zip(numbers, units, strict=False))


def _option(arguments: Sequence[str], long: str, short: str = "") -> str | None:
    """Return the last value that the arguments give an option, which they may abbreviate."""
    value = None
    for word, following in zip(arguments, [*arguments[1:], ""], strict=False):
        name, equals, rest = word.partition("=")
        if word == short != "" or (len(name) > 4 and long.startswith(name)):
            value = rest if equals else following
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
    """Split the template into the top of every job script and its #SBATCH options."""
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


def _reserved_megabytes() -> dict[str, int]:
    """Return, by a computer's memory, how much of it is closed to jobs. `sinfo` does not say."""
    reserved: dict[str, int] = {}
    with suppress(SlurmError):  # Some sites hide their nodes.
        for line in ask("scontrol", "-a", "-o", "show", "node", patience=120).splitlines():
            found = dict(re.findall(r"\b(RealMemory|MemSpecLimit)=([0-9]+)", line))
            total = found.get("RealMemory", "")
            reserved[total] = max(reserved.get(total, 0), int(found.get("MemSpecLimit", 0)))
    return reserved


def _machines(partition: str | None) -> list[_Machine]:
    """Return each kind of computer in the partition, or in the default partition."""
    kinds: dict[str, set[_Machine]] = {}
    listing = ask("sinfo", "-h", "--all", "--exact", "-o", "%P|%m|%c|%B|%l", patience=120)
    reserved = _reserved_megabytes()
    for line in listing.splitlines():
        if match := re.fullmatch(r"([^|]+)\|([0-9]+)\+?\|([0-9]+)\+?\|(.*)\|(.*)", line.strip()):
            name, megabytes, cpus, most_cpus, time = match.groups()
            usable = min(int(cpus), int(most_cpus) if most_cpus.isdecimal() else math.inf)
            memory = int(megabytes) - reserved.get(megabytes, 0)
            machine = _Machine(memory, usable, parse_minutes(time) or math.inf)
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


class Requests:
    """The user's options for every job, and the limits within which a node's needs are asked."""

    def __init__(self, plugin_args: Mapping[str, Any]) -> None:
        """Check the plugin's arguments against the cluster."""
        if absent := [command for command in _COMMANDS if not shutil.which(command)]:
            raise InputError(
                f"The SLURM plugins need {', '.join(absent)} on the PATH. Run the command on a "
                "cluster's login node, outside any container, or use --plugin MultiProc."
            )
        self.header, options = _template(plugin_args.get("template"))
        options += _split(plugin_args.get("sbatch_args") or "", "sbatch_args")
        problems = Problems()
        if "," in os.environ.get("SBATCH_CLUSTERS", os.environ.get("SLURM_CLUSTERS", "")):
            problems.add("SBATCH_CLUSTERS or SLURM_CLUSTERS names several clusters. Name one.")
        for long, short in _REFUSED.items():
            if _option(options, long, short) is not None:
                remedy = ", and set SLURM_CLUSTERS instead" * (long == "--clusters")
                problems.add(
                    f"Jobs submitted with {long} cannot be followed. Leave it out{remedy}."
                )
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
        self.options, self.machines = options, machines
        self.most_gb = plugin_args.get("memory_gb") or math.inf
        self.most_cpus = plugin_args.get("n_procs") or math.inf

    def of(self, node: Any) -> list[str]:
        """Return a node's options: its needs, cut to what one computer has, and then the user's."""
        own = node.plugin_args or {}
        wanted = _Machine(
            math.ceil(1024 * min(node.mem_gb + INTERPRETER_GB, self.most_gb)),
            min(node.n_procs, self.most_cpus),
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
