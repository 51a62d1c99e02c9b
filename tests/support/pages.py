"""Reading the dashboard's pages in a browser."""

from urllib.parse import urlencode

import numpy as np
from scipy.optimize import linear_sum_assignment

from lpvstream import Model
from lpvstream._internal.records import Sampled
from lpvstream_services.dashboard.report import write_report

LONG = "Site_North.Area12.Boiler_House.TIC1042.ProcessValue.Filtered"

# The text or the id of whatever reaches beyond a width, or is partly scrolled out of its own box.
CUT_OFF = """width => [...document.querySelectorAll("td, dd, h1, h3, p, div[id], .main-svg, .annotation")]
    .filter(node => node.getBoundingClientRect().right > width + 1
        || (getComputedStyle(node).overflowY === "auto" && node.scrollHeight > node.clientHeight + 1))
    .map(node => node.id || node.textContent.slice(0, 80))"""


def cut_off(page, width):
    return page.evaluate(CUT_OFF, width)


def open_plant(page, site, name="pump"):
    page.goto(f"{site.url}/plant?{urlencode({'name': name})}")


def series(page, chart):
    """What Plotly drew in a chart, without the edges of bands."""
    page.wait_for_selector(f"#{chart} .main-svg")
    return [curve for curve in _curves(page, chart) if not curve["name"].endswith((", low", ", high"))]


def band(page, chart, name):
    edges = {curve["name"]: curve["y"] for curve in _curves(page, chart)}
    return np.array([edges[f"{name}, low"], edges[f"{name}, high"]], float)


def shaded(page, chart, name):
    shapes = page.evaluate("id => document.getElementById(id).layout.shapes", chart)
    return [[shape["x0"], shape["x1"]] for shape in shapes if shape["name"] == name]


def _curves(page, chart):
    return page.evaluate(
        "id => document.getElementById(id).data.map(({name, x, y}) => ({name, x, y}))", chart
    )


def open_report(page, folder, snapshot, *records):
    """The report that `fit` writes. A record is a table, or a table and its times."""
    model, path = Model.from_dict(snapshot), folder / "report.html"
    sampled = [
        Sampled(*record, model.sample_time) if isinstance(record, tuple) else Sampled(record, None, None)
        for record in records or [np.random.default_rng(0).uniform(-1, 1, (80, len(model.signals.channels)))]
    ]
    write_report(path, model, sampled, timed=sampled[0].times is not None)
    page.goto(path.as_uri())
    return path.as_uri()


def distance(found, expected):
    """The largest error once the complex numbers are paired up."""
    errors = np.abs(np.subtract.outer(found, expected))
    assert errors.shape == (len(expected), len(expected))
    return errors[linear_sum_assignment(errors)].max()
