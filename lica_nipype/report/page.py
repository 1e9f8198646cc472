"""Assembling the report, which is one self-contained HTML file."""

from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from lica_nipype import phrases
from lica_nipype.analysis.opened import Analysis
from lica_nipype.errors import collect_warnings
from lica_nipype.figures import charts
from lica_nipype.figures import maps as map_figures
from lica_nipype.figures.data import MAP_THRESHOLD
from lica_nipype.images.naming import LEAST_SCORE
from lica_nipype.report import findings, sections
from lica_nipype.report.context import Context
from lica_nipype.report.diagnostics import scale_note
from lica_nipype.report.gallery import Gallery
from lica_nipype.report.methods import Methods, as_markdown
from lica_nipype.report.viewer import Viewer
from lica_nipype.report.wording import size_format
from lica_nipype.stats.measures import KINDS
from lica_nipype.store.names import figure_folder, log_file, report_file
from lica_nipype.store.writing import write_text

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
    return environment.get_template("report.html").render(
        asset=_asset, kinds=KINDS, size_format=size_format, **content
    )


def _content(context: Context, methods: Methods, show: Gallery) -> dict[str, Any]:
    """Ask for every figure, and return the template's variables."""
    viewer = Viewer(context, show) if context.can_draw else None
    has_pairs = len(context.networks) > 1
    tests, cards = findings.tests(context, show, viewer), sections.components(context, show)
    return {
        "lead": findings.lead(context, show, viewer),
        "study": context,
        "settings": context.description.settings,
        "labels": dict(zip(context.components, context.labels, strict=True)),
        "least_score": LEAST_SCORE,
        "threshold": MAP_THRESHOLD,
        "most_people": charts.MOST_PEOPLE,
        "sample": sections.sample(context),
        "overview": show("components", map_figures.plot_components, context, context.networks),
        "stacked_overview": context.can_draw
        and show.for_phones(map_figures.plot_components, context, context.networks),
        "networks": [card for card in cards if not card["artefact"]],
        "artefacts": [card for card in cards if card["artefact"]],
        "scale_note": scale_note(context),
        "strength": show("strength", charts.plot_strength, context),
        "strength_curves": [
            show(f"strength_along-{label}", charts.plot_strength, context, name)
            for name, label in context.curves.items()
        ],
        "dropout": sections.dropout(context),
        "connectivity": has_pairs and show("connectivity", charts.plot_connectivity, context),
        "tests": tests,
        "significant": findings.strongest_first(tests),
        "individuals": sections.individuals(context),
        "most_rows": findings.MOST_ROWS,
        "quality": sections.quality(context, show),
        "viewer": viewer,
        "methods": methods,
    }


def build_report(analysis: Analysis, root: Path, reference_maps: str | None = None) -> None:
    """Write the page, its figures and the methods text under `root`."""
    desc = analysis.stored.record.desc
    with collect_warnings(*analysis.description.warnings) as warnings:
        context = Context.of(analysis, reference_maps)
        methods = Methods(context)
        gallery = Gallery(figure_folder(root, desc))
        content = _content(context, methods, gallery)
        for along in (None, *context.curves):  # What figures share is computed before they part.
            context.trajectories(along)
        _ = context.can_draw and context.slicer
        gallery.draw()
    write_text(log_file(root, desc, "CITATION.md"), methods.markdown())
    write_text(log_file(root, desc, "CITATION.bib"), methods.bibtex())
    paragraph = as_markdown(content["lead"]["paragraph"])
    write_text(log_file(root, desc, "RESULTS.md"), f"# Results\n\n{paragraph}\n")
    write_text(report_file(root, desc), _render(content | {"warnings": warnings}))
