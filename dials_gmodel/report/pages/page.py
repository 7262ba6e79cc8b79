"""The reports as HTML pages that need nothing else."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from dials_gmodel import __version__
from dials_gmodel.fit.noise import Noise
from dials_gmodel.ice.comparison import Change, changes_table
from dials_gmodel.report.pages.ice_plots import all_plots
from dials_gmodel.report.pages.subject import Screen, Subject, advice_lines
from dials_gmodel.report.pictures import detector_pictures, draw, history_picture
from dials_gmodel.report.text import check_remarks, check_table, findings_table, spots_table


def render(template: str, **values: Any) -> str:
    """Fill in a template. All text is escaped, and none of the user's goes into a picture."""
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.globals |= {
        "findings_table": findings_table,
        "spots_table": spots_table,
        "check_table": check_table,
        "check_remarks": check_remarks,
        "model_images": _model_images,
        "Noise": Noise,
        "version": __version__,
    }
    return environment.get_template(template).render(**values)


def _model_images(subject: Subject) -> list[tuple[str, bytes]]:
    assert subject.model is not None
    pictures = subject.pictures or detector_pictures(subject.model)
    return [(p.title, draw(p)) for p in (*pictures, *history_picture(subject.model))]


def render_page(
    subjects: Sequence[Subject], changes: list[Change] | None, processes: int = 1
) -> str:
    """Return the page of dials.ice_report for one data set, or two."""
    plots = all_plots(subjects, processes)
    has_data = any(subject.data or subject.spot_inv_d is not None for subject in subjects)
    return render(
        "page.html",
        title="Ice report",
        subjects=subjects,
        advice=advice_lines(subjects, changes is not None),
        changes=changes_table(changes) if changes else None,
        leading_plots=plots[:has_data],
        plots=plots[has_data:],
    )


def render_models(subjects: Sequence[Subject], advice: str) -> str:
    """Return the page of dials.model_background."""
    nothing: dict[str, Any] = dict.fromkeys(("changes", "leading_plots", "plots"), ())
    return render(
        "page.html",
        title="Background model",
        subjects=subjects,
        advice=[f"Next: {advice}"],
        **nothing,
    )


def render_screen(screen: Screen) -> str:
    """Return the page of dials.ice_report for many data sets."""
    return render("screen.html", title="Ice report", screen=screen)
