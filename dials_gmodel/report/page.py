"""The ice report as one HTML page that needs nothing else."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from pathlib import Path

import jinja2

from dials_gmodel import __version__
from dials_gmodel.ice.comparison import Change
from dials_gmodel.report.ice_plots import ice_plots
from dials_gmodel.report.subject import Subject, leading
from dials_gmodel.report.text import changes_table, findings_table


def render_page(subjects: Sequence[Subject], changes: list[Change] | None) -> str:
    """Return the page. All text is escaped, and none of the user's goes into a picture."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        subjects=subjects,
        advice=leading(subjects, changes is not None).verdict.advice,
        changes=changes_table(changes) if changes else None,
        tables=[findings_table(subject.verdict.findings) for subject in subjects],
        plots=ice_plots(subjects),
        version=__version__,
    )
