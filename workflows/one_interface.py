"""One interface and no workflow: denoise and filter a run, into the current folder.

python workflows/one_interface.py BOLD_FILE CONFOUNDS_FILE MASK_FILE
"""

import argparse

from lica_nipype.interfaces import ConfoundRegression

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("bold_files", "confounds_files", "mask_files"):
        parser.add_argument(name, metavar=name.removesuffix("s").upper())
    interface = ConfoundRegression(
        **vars(parser.parse_args()), nuisance_regressors="24P", upper_bpf=0.1, write_denoised=True
    )
    outputs = interface.run().outputs
    print(f"Dimensions left: {outputs.n_dimensions}")
    print(f"Volumes kept: {outputs.censoring_files}")
    print(f"Denoised image: {outputs.denoised_files or 'none, as too little of the run is usable'}")
