"""--reference-group: which visits show the change that is to be expected."""

import numpy as np

from lica_nipype.arrays import BoolArray
from lica_nipype.errors import InputError
from lica_nipype.inputs.tables.covariates import load_covariates
from lica_nipype.inputs.tables.design import StudyDesign
from lica_nipype.inputs.tables.sources import comparable
from lica_nipype.phrases import count, some
from lica_nipype.settings import Questions
from lica_nipype.stats.measures.individuals import NEEDED, comparisons


def reference_visits(study: StudyDesign, questions: Questions) -> BoolArray | None:
    """Return whether each modelled visit is of the reference group, or None if there is none."""
    if (written := questions.reference_group) is None:
        return None
    name, _, level = (part.strip() for part in written.partition("="))
    if not (name and level and study.tables) or len(written) > 500:
        raise InputError(
            f"--reference-group is {written[:80]!r}. Give COLUMN=LEVEL, such as group=control."
        )
    study.tables.look_in_phenotypes([name])
    column = load_covariates(study.tables, [name], order=study.order.labels, categorical=[name])
    levels = column[name].to_numpy()[study.design.rows]
    found = np.array([isinstance(x, str) and comparable(x) == comparable(level) for x in levels])
    if not found.any():
        raise InputError(
            f"--reference-group {written}: nobody has that level. Choose among "
            f"{some(x for x in levels if isinstance(x, str))}."
        )
    if not any(each.is_possible for each in comparisons(study.design, found)):
        number = np.count_nonzero(study.design.subjects.sum(found * 1.0) > 1)
        raise InputError(
            f"--reference-group {written} has {count(int(number), 'person')} with two visits, too "
            f"few to judge anyone's change. {NEEDED}"
        )
    return found
