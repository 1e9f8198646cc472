"""Figures, network names, methods text and the HTML page."""

from lica_nipype.report.page import build_report

__all__ = ["build_report"]
