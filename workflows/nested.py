"""The whole analysis as one part of your own workflow, on any of Nipype's plugins.

python workflows/nested.py BIDS_DIR OUTPUT_DIR WORK_DIR -n 14 --formula group
"""

import argparse
from pathlib import Path

from nipype import Function, Node, Workflow

from lica_nipype.workflows import init_lica_wf


def count_discoveries(statmap_files, table):
    """Your own step. Nipype runs it from its source text, so it has its own imports."""
    from pathlib import Path

    import nibabel as nib

    rows = ["map\tvoxels\n"]
    for path in map(Path, statmap_files):
        if "FDR_statmap" in path.name:
            rows.append(f"{path.name}\t{(nib.load(path).get_fdata() < 0.05).sum()}\n")
    Path(table).write_text("".join(rows))
    return table


def build(bids_dir: Path, output_dir: Path, work_dir: Path, **options) -> Workflow:
    lica = init_lica_wf(bids_dir, output_dir / "lica", **options)
    count = Node(Function(function=count_discoveries, output_names=["table"]), "count")
    count.inputs.table = str(output_dir / "discoveries.tsv")
    workflow = Workflow("my_study", base_dir=str(work_dir))
    workflow.connect(lica, "outputnode.statmap_files", count, "statmap_files")
    return workflow


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("bids_dir", "output_dir", "work_dir"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("-n", "--n-components", type=int)
    parser.add_argument("--formula")
    parser.add_argument("--no-report", action="store_true")
    parser.add_argument("--plugin", default="MultiProc")
    options = vars(parser.parse_args())
    plugin = options.pop("plugin")
    build(**options).run(plugin)
