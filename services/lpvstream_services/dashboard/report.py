"""The model's views as one HTML file that needs nothing else."""

import json
from collections.abc import Sequence
from pathlib import Path

from lpvstream import Model
from lpvstream._internal.records import Sampled
from lpvstream_services.dashboard.assets import MODEL_SCRIPTS, STATIC, plotly_script, render
from lpvstream_services.dashboard.models import read_model
from lpvstream_services.dashboard.record import record_view

_SCRIPTS = ("text.js", *MODEL_SCRIPTS, "report.js")


def write_report(path: str | Path, model: Model, records: Sequence[Sampled], timed: bool) -> None:
    """timed: whether the sample time was measured or given."""
    snapshot, record = model.to_dict(), record_view(model, records, timed)
    data = {"model": read_model(snapshot), "download": json.dumps(snapshot), "record": record}
    scripts = [plotly_script(), *(STATIC / name for name in _SCRIPTS)]
    page = render(
        "report",
        paths=render("paths"),
        response=render("response"),
        model=render("model"),
        style=(STATIC / "style.css").read_text("utf-8"),
        # With no "<" in the data, no name can end the element that holds it.
        data=json.dumps(data, allow_nan=False).replace("<", "\\u003c"),
        scripts="\n".join(f"<script>{script.read_text('utf-8')}</script>" for script in scripts),
    )
    Path(path).write_text(page, encoding="utf-8")
