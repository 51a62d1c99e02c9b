"""List or export the models, drift events and commands that the service has stored.

It only reads, so the service may be running. Times are those of the plant's samples.

  lpvstream history plant.toml                           list everything
  lpvstream history plant.toml --model 12 > model.json   one model, as `evaluate` reads it
  lpvstream history plant.toml --json > history.jsonl    all of it, in the lines that `backtest` prints
"""

import argparse
import json
import time
from typing import Any

from lpvstream import LpvstreamError
from lpvstream_services import config, console
from lpvstream_services.commands import _flags
from lpvstream_services.plant.messages import RESULT
from lpvstream_services.plant.spec import TOPIC_ROOT
from lpvstream_services.store import Event
from lpvstream_services.store.history import History

_EARLIEST_DATE, _LATEST_DATE = 1e9, 1e10  # Unix times; other values are seconds on the plant's own clock
_SNAPSHOTS = ("model", "candidate")


def configure(parser: argparse.ArgumentParser) -> None:
    _flags.add_config(parser)
    parser.add_argument("--plant", metavar="NAME", help="only this plant")
    export = parser.add_mutually_exclusive_group()
    export.add_argument("--model", metavar="VERSION", type=int, help="print this version's snapshot as JSON")
    export.add_argument("--json", action="store_true", help="print each model and event as one line of JSON")


def run(arguments: argparse.Namespace) -> None:

    settings = config.load(arguments.config, need_plants=False)
    history = History(settings.state_dir)
    plants = history.plants()
    if arguments.plant is not None:
        _flags.chosen("--plant", arguments.plant, sorted({*plants, *settings.plants}), "plant")
        plants = [plant for plant in plants if plant == arguments.plant]

    if arguments.model is not None:
        if len(plants) > 1:
            raise LpvstreamError(
                f"--model needs --plant, as the store has several: {', '.join(plants[:10])}."
            )
        print(json.dumps(_model(history.of(plants[0]) if plants else [], arguments.model)))
        return
    if not plants:
        console.note("No model or drift event has been stored yet.")
    for plant in plants:
        events = history.of(plant)
        if arguments.json:
            for kind, _, payload in events:
                topic = f"{TOPIC_ROOT}/{plant}/{RESULT if kind == 'command' else kind}"
                print(json.dumps({"topic": topic, "payload": json.loads(payload)}))
        else:
            print(plant)
            for event in events:
                print(f"  {_line(event)}")


def _model(events: list[Event], version: int) -> dict[str, Any]:
    snapshots = [json.loads(event.payload) for event in events if event.kind in _SNAPSHOTS]
    models: dict[int, dict[str, Any]] = {snapshot["version"]: snapshot for snapshot in snapshots}
    if version not in models:
        held = f"versions {min(models)} to {max(models)}" if models else "no model of this plant"
        raise LpvstreamError(f"there is no version {version}. The store has {held}.")
    return models[version]


def _line(event: Event) -> str:

    payload = json.loads(event.payload)
    if event.kind in _SNAPSHOTS:
        quality, structure = payload.get("quality", {}), payload.get("structure", {})
        delay_lines = ("delays" not in payload) * sum(structure.get("delays") or ())
        order = structure.get("plant_order", len(payload["A"][0]) - delay_lines)  # which 0.2 did not state
        fits = (
            ", ".join(map(console.percent, quality.get(key, [])))
            for key in ("simulation_fit", "prediction_fit")
        )
        what = f"{event.kind} {payload['version']}"
        details = "order {}, free-run fit {}, one-step fit {}".format(order, *fits)
    elif event.kind == "command":
        what, details = payload["command"], ("" if payload["done"] else "Refused. ") + payload["result"]
    else:
        what = f"drift {payload['state']}"
        known = [f"{key} {payload[key]}" for key in ("cause", "channel") if payload.get(key)]
        known += ["revised"] * bool(payload.get("revised"))
        if payload.get("onset") is not None:
            known.append(f"since {_moment(payload['onset'])}")
        details = ", ".join(known)
    return f"{_moment(payload.get('time')):>23}  {what:<17}  {details}".rstrip()


def _moment(seconds: float | None) -> str:
    if seconds is None:
        return "undated"
    if _EARLIEST_DATE <= seconds < _LATEST_DATE:
        return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(seconds))
    return f"{seconds:.10g} s"
