"""Where the pages' files are. Nothing comes from the internet."""

from importlib.util import find_spec
from pathlib import Path
from string import Template

STATIC = Path(__file__).with_name("static")
_TEMPLATES = Path(__file__).with_name("templates")

# What the plant page and the report share, in the order of loading.
MODEL_SCRIPTS = (
    "linear.js",
    "expressions.js",
    "steady.js",
    "figures.js",
    "charts.js",
    "sketch.js",
    "paths.js",
    "responses.js",
    "functions.js",
    "explorer.js",
    "model.js",
)


def render(template: str, **parts: str) -> str:
    """Fill in a template's $names. The parts are trusted HTML: users' text never passes through here."""
    return Template((_TEMPLATES / f"{template}.html").read_text("utf-8")).substitute(parts)


def plotly_script() -> Path:
    """The plotly.js in Plotly's Python package, found without importing that."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("No module named 'plotly'", name="plotly")
    return Path(spec.origin).with_name("package_data") / "plotly.min.js"
