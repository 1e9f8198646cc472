"""Which files of a study are indexed, and how a saved or given index takes part."""

import re
from pathlib import Path

from bids.layout import BIDSLayout

from lica_nipype.errors import Problems, warn
from lica_nipype.inputs.scans import layout as layouts
from lica_nipype.inputs.scans.choices import DEFAULT_SPACES, parse_space
from lica_nipype.labels import Labels, parse_entities
from lica_nipype.phrases import some
from lica_nipype.settings import Selection


def _list_study(
    folder: Path, people: list[str], selection: Selection, problems: Problems
) -> list[Path]:
    """List the selected people's files, and the others' BOLD if it can decide task or space."""
    everyone, files = layouts.list_subjects(folder), layouts.files_in(folder)
    for subject in people or everyone:
        with problems.gather():
            files += layouts.list_files(folder, subject)
    if not people:
        return files
    bolds = [parse_entities(path.name) for path in files if layouts.is_preprocessed(path)]
    sessions = Labels("ses", [each["ses"] for each in bolds if "ses" in each])
    is_settled = bolds and selection.task_id and selection.space
    if is_settled and all(map(sessions.matching, selection.session_label)):
        return files
    for subject in sorted(set(everyone) - set(people)):
        with Problems().gather():  # Someone else's unreadable folder does not stop this job.
            files += filter(layouts.is_preprocessed, layouts.list_files(folder, subject))
    return files


def _without_other_spaces(files: list[Path], selection: Selection) -> list[Path]:
    """Drop the masks and sidecars of spaces that will not be chosen, since indexing is slow.

    That is sure only for a run that has the space which is asked for, or else the default one.
    """
    if selection.bids_filter_file and not selection.space:  # The filter may choose any space.
        return files
    space = parse_space(selection.space)[0] or DEFAULT_SPACES[selection.file_format]
    own = re.compile(rf"_space-{re.escape(space)}(_|\+[0-9])")

    def run(path: Path) -> str:
        return path.name.partition("_space-")[0]

    settled = {run(x) for x in files if own.search(x.name) and layouts.is_preprocessed(x)}
    return [
        x
        for x in files
        if run(x) not in settled or own.search(x.name) or layouts.is_preprocessed(x)
    ]


def index_study(
    folder: Path,
    people: list[str],
    selection: Selection,
    problems: Problems,
    given: BIDSLayout | None,
    may_save: bool,
) -> BIDSLayout:
    """Return the index of the fMRIPrep output in `folder`.

    An earlier index, `given` or saved in --bids-database-dir, decides which BOLD files are used.
    It is always compared with the folder, so that one that is out of date drops no run silently.
    """
    database_dir = selection.bids_database_dir and Path(selection.bids_database_dir)
    earlier = given or (layouts.load_layout(database_dir) if database_dir else None)
    if database_dir and earlier is None and may_save:
        layout = layouts.make_layout(folder, _list_study(folder, [], selection, problems))
        if not problems.found:
            layouts.save_layout(layout, database_dir)
        return layout
    files = _list_study(folder, people, selection, problems)
    if earlier is None:
        return layouts.make_layout(folder, _without_other_spaces(files, selection))
    indexed = list(map(Path, earlier.get(return_type="file")))
    bolds = {path.name for path in indexed if layouts.is_preprocessed(path)}
    absent = {path for path in files if layouts.is_preprocessed(path) and path.name not in bolds}
    if not bolds:  # such as the index of the raw data that fMRIPrep saved
        return layouts.make_layout(folder, files)
    if absent:
        warn(
            f"Not analysed, since the pybids index does not list them: "
            f"{some(sorted(path.name for path in absent), 3)}. To use them, index the study again."
        )
    files = [path for path in files if path not in absent]
    is_current = set(files) <= set(indexed) if people else set(files) == set(indexed)
    return earlier if is_current and layouts.is_own(earlier) else layouts.make_layout(folder, files)
