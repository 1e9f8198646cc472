"""Nipype interfaces, each usable alone in anyone's workflow."""

from lica_nipype.interfaces.confound_regression import ConfoundRegression
from lica_nipype.interfaces.em_fit import EMFit
from lica_nipype.interfaces.inference import Inference
from lica_nipype.interfaces.ppca_whitening import PPCAWhitening

__all__ = ["ConfoundRegression", "EMFit", "Inference", "PPCAWhitening"]
