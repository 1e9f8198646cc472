"""What earlier releases stored, brought to today's format as it is opened. No file is changed."""

from typing import Any

import numpy as np
from scipy.linalg import null_space

from lica_nipype.model.fit import Fit

Content = dict[str, Any]

# Tables of the group, each with the key that came into the decomposition file with today's columns.
_LATER_TABLES = {"ledger": "Ledger", "region_list": "Atlas", "dropout": "Dropout"}
# Every settings.json holds these, and a file that somebody wrote hardly ever holds most of them.
_RARELY_TYPED = {"n_states", "max_iter", "max_excluded", "write_variances", "test_region"}


def visit_record(content: Content) -> Content:
    return {"Files": content.get("Fingerprints", {}), "VoxelScale": "none"} | content


def fit_record(content: Content) -> Content:
    return content | {"Options": {"voxel_scale": "none"} | content["Options"]}


def fit_arrays(arrays: Content, record: Any) -> Content:
    """Add the arrays that a fit lacks, and drop a design that its method did not use."""
    if record.format_version >= 4:
        return arrays
    method = record.options["method"]
    fixed = ["maps"] * (method == "dual-regression")
    added = {
        "signal_scales": arrays["amplitudes"],
        "missing": np.empty((2, 0), np.int32),
        "fixed_parts": ["maps", "active_probability"] if "Analysis" in record.networks else fixed,
    }
    return added | arrays | ({} if method in ("exact-em", "subspace-em") else {"design": None})


def fit(found: Fit, record: Any) -> Fit:
    """Correct the maps of projected scans, which were stored as each had been corrected alone."""
    is_uncorrected = record.format_version < 4 and "Analysis" in record.networks
    return found.corrected_together() if is_uncorrected else found


def description(content: Content) -> Content:
    older = {"Tables": ["clusters", "strength", "connectivity"], "HasClusterMap": False}
    contrasts = [x if "Tables" in x else x | older for x in content["Contrasts"]]
    lacks = [table for table, key in _LATER_TABLES.items() if key not in content]
    lacks += ["findings"] * (content["FormatVersion"] == 1)
    return content | {"Contrasts": contrasts, "Lacks": lacks}


def operator(arrays: Content) -> Content:
    """Turn the basis of what denoising leaves into the regressors that it removes."""
    if "basis" not in arrays:
        return arrays
    kept, removed = arrays["kept"], null_space(arrays["basis"].T)
    regressors = np.zeros((len(kept), removed.shape[1]))
    regressors[kept] = removed
    whole = np.ones(len(kept), bool)
    return {"kept": kept, "regressors": regressors, "present": whole, "band": (0, 0), "n_dummy": 0}


def is_older_settings_file(content: Content) -> bool:
    """Return whether options are a settings.json from before it had a version and a scale."""
    names = {str(name).replace("-", "_") for name in content}
    return "voxel_scale" not in names and 2 * len(_RARELY_TYPED & names) > len(_RARELY_TYPED)
