"""The HTTP server: pages, /metrics and /healthz. Every route only reads."""

import asyncio
import contextlib
import ipaddress
import logging
import socket
from collections.abc import Callable, Collection, Iterator
from urllib.parse import quote, urlsplit

import uvicorn
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Receive, Scope, Send

from lpvstream import LpvstreamError
from lpvstream_services.dashboard import metrics, views
from lpvstream_services.dashboard.assets import MODEL_SCRIPTS, STATIC, plotly_script, render
from lpvstream_services.dashboard.fleet import Fleet
from lpvstream_services.mqtt.settings import is_loopback

_log = logging.getLogger(__name__)

Health = Callable[[], str | None]

_HEADERS = [
    # Plotly styles its charts inline, and saves them as images through blob and data URLs.
    (
        "Content-Security-Policy",
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' blob: data:",
    ),
    ("X-Content-Type-Options", "nosniff"),
    ("Cache-Control", "no-cache"),
]


async def serve_http(
    fleet: Fleet, listen: str, stop: asyncio.Event, health: Health, hosts: Collection[str] = ()
) -> None:
    """Serve on `listen`, which is HOST:PORT, until `stop` is set.

    `health` returns what is wrong in plain words, or None. A taken port raises LpvstreamError at once.
    `hosts` are the names under which a proxy may ask.
    """
    application: ASGIApp = _application(fleet, health)
    if hosts or is_loopback(urlsplit(f"//{listen}").hostname or ""):
        application = _only_as(application, {"localhost", *map(str.lower, hosts)})
    config = uvicorn.Config(
        application,
        headers=_HEADERS,
        lifespan="off",
        ws="none",
        log_config=None,
        log_level="warning",
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=2,
    )
    server = _Server(config)
    with _bind(listen) as listener:
        _log.info("The dashboard is at http://%s:%d", listen.rpartition(":")[0], listener.getsockname()[1])
        stopping = asyncio.create_task(stop.wait())
        stopping.add_done_callback(lambda _: setattr(server, "should_exit", True))
        serving = asyncio.create_task(server.serve([listener]))
        try:
            await asyncio.shield(serving)
        finally:
            stopping.cancel()
            await asyncio.wait([serving])  # uvicorn closes its connections only if it is not cancelled


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave signals to the command, which has more to stop than this server."""
        yield


def _only_as(application: ASGIApp, names: set[str]) -> ASGIApp:
    """A web page can point its own name at this machine, and the browser then lets it read what answers."""

    def is_ours(header: str) -> bool:
        with contextlib.suppress(ValueError):
            host = urlsplit(f"//{header}").hostname or "localhost"  # a browser never leaves it out
            return host in names or bool(ipaddress.ip_address(host))
        return False

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        refusal = PlainTextResponse(
            "The dashboard is not served under this name. Add it to http.hosts.\n", 421
        )
        await (application if is_ours(Request(scope).headers.get("host", "")) else refusal)(
            scope, receive, send
        )

    return guarded


def _bind(listen: str) -> socket.socket:
    address = urlsplit(f"//{listen}")
    host, port = address.hostname or "127.0.0.1", address.port or 0
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise LpvstreamError(
            f"The dashboard cannot listen on {listen}: {cause}. Choose another `listen` address."
        ) from None


def _application(fleet: Fleet, health: Health) -> Starlette:
    # The handlers are coroutines so that they run on the loop that feeds `fleet`, not in threads.
    fleet_page = render("frame", content=render("fleet"))
    scripts = "\n".join(f'<script src="static/{name}"></script>' for name in MODEL_SCRIPTS)
    parts = {name: render(name) for name in ("paths", "response", "model")} | {"scripts": scripts}
    plant_page = render("frame", content=render("plant", **parts))

    def live(view: dict[str, object]) -> Response:
        return JSONResponse({"connected": fleet.connected, "problem": health()} | view)

    async def fleet_data(request: Request) -> Response:
        choices = {key: request.query_params.get(key, "") for key in ("search", "condition", "order")}
        return live(views.fleet_view(fleet, **choices))

    async def plant_data(request: Request) -> Response:
        plant = fleet.plants.get(request.query_params.get("name", ""))
        path = (request.query_params.get(key, "") for key in ("input", "output"))
        return live({"plant": plant and views.plant_view(fleet, plant, *path)})

    async def download(request: Request) -> Response:
        plant = fleet.plants.get(request.query_params.get("name", ""))
        if plant is None or plant.model is None:
            return PlainTextResponse("No model has been published for this plant.\n", 404)
        filename = quote(f"{plant.name}-v{plant.model.version or 0:.0f}.json", safe="")
        headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{filename}"}
        return Response(plant.payloads["model/json"], media_type="application/json", headers=headers)

    async def scrape(_: Request) -> Response:
        text = await asyncio.to_thread(metrics.Scrape(fleet, health()).text)
        return Response(text, media_type="text/plain; version=0.0.4")

    async def healthz(_: Request) -> Response:
        problem = health()
        return PlainTextResponse(f"{problem or 'ok'}\n", 503 if problem else 200)

    return Starlette(
        routes=[
            Route("/", lambda _: HTMLResponse(fleet_page)),
            Route("/plant", lambda _: HTMLResponse(plant_page)),
            Route("/data/fleet", fleet_data),
            Route("/data/plant", plant_data),
            Route("/data/model", download),
            Route("/metrics", scrape),
            Route("/healthz", healthz),
            Route("/static/plotly.js", lambda _: FileResponse(plotly_script())),
            Mount("/static", StaticFiles(directory=STATIC)),
        ]
    )
