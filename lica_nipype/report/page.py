"""Puts the report together: one HTML file that needs nothing else."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from lica_nipype.bids.names import figure_folder, log_file, report_file
from lica_nipype.bids.writing import write_text
from lica_nipype.report import charts, map_figures, phrases, sections
from lica_nipype.report.findings import MAP_THRESHOLD, Findings
from lica_nipype.report.gallery import Gallery
from lica_nipype.report.methods import Methods
from lica_nipype.report.naming import LEAST_SCORE
from lica_nipype.report.viewer import Viewer

if TYPE_CHECKING:
    from lica_nipype.results import Results

_HERE = Path(__file__).parent


def _asset(name: str) -> Markup:
    return Markup((_HERE / "assets" / name).read_text(encoding="utf-8"))


def _render(content: dict[str, Any]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_HERE / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(
        count=phrases.count, listed=phrases.listed, number=phrases.number, p=phrases.p_value
    )
    return environment.get_template("report.html").render(asset=_asset, **content)


def _content(findings: Findings, methods: Methods, show: Gallery) -> dict[str, Any]:
    record, everything = findings.stored.record, range(len(findings.components))
    viewer = Viewer(findings) if findings.is_volume else None
    has_pairs = len(everything) > 1
    return {
        "desc": record.desc,
        "entities": record.entities,
        "settings": findings.description["Settings"],
        "version": findings.description["GeneratedBy"][0]["Version"],
        "is_volume": findings.is_volume,
        "is_signal": findings.analysis.is_signal,
        "unit": findings.unit,
        "mask_size": findings.mask.size,
        "grid": str(findings.mask.grid),
        "background": findings.slicer.background.source if findings.is_volume else None,
        "labels": dict(zip(findings.components, findings.labels, strict=True)),
        "naming": findings.naming,
        "least_score": LEAST_SCORE,
        "threshold": MAP_THRESHOLD,
        "most_people": charts.MOST_PEOPLE,
        "cells": findings.cells,
        "sample": sections.sample(findings),
        "overview": show(map_figures.plot_components(findings, everything), "components"),
        "networks": sections.networks(findings, show),
        "strength": show(charts.plot_strength(findings), "strength"),
        "connectivity": has_pairs and show(charts.plot_connectivity(findings), "connectivity"),
        "tests": sections.tests(findings, show, viewer),
        "quality": sections.quality(findings, show),
        "viewer": viewer and viewer.content(),
        "viewer_floor": viewer and viewer.floor,
        "methods": methods,
        "warnings": [*findings.description["Warnings"], *findings.warnings],
    }


def build_report(results: "Results", reference_maps: str | None = None) -> Path:
    """Write the page, its figures and the methods text into the analysis's output folder."""
    findings = replace(results._findings, reference_maps=reference_maps, warnings=[])
    if not findings.is_stored_design:
        raise ValueError("A report is of the stored analysis, not of one from `with_design`.")
    root, desc = findings.stored.root, findings.stored.record.desc
    with results._computing():
        methods = Methods(findings)
        page = _render(_content(findings, methods, Gallery(figure_folder(root, desc))))
    write_text(log_file(root, desc, "CITATION.md"), methods.markdown())
    write_text(log_file(root, desc, "CITATION.bib"), methods.bibtex())
    write_text(report_file(root, desc), page)
    return report_file(root, desc)
