import pytest
from playwright.sync_api import expect, sync_playwright

from support.broker import mosquitto, require_program  # noqa: F401
from support.commands import lpvstream  # noqa: F401
from support.published import Site

_OFF_THE_NETWORK = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_PATIENCE_MS = 120_000


# Playwright keeps an event loop running, which would break asynchronous tests in later modules.
@pytest.fixture(scope="module")
def browser():
    chromium = require_program("chromium")
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_OFF_THE_NETWORK)
        yield browser
        browser.close()


@pytest.fixture
def page(browser, request):
    """A page that fails its test on a script error, or on a request that writes or leaves this machine.

    An indirect parameter gives other options of its context.
    """
    options = {"viewport": {"width": 1400, "height": 1000}, "timezone_id": "UTC"}
    faults = []

    def check_request(request):
        if request.method != "GET" or not request.url.startswith(
            ("http://127.0.0.1:", "file:", "blob:", "data:")
        ):
            faults.append(f"{request.method} {request.url}")

    def check_log(message):
        if message.type == "error" and "net::ERR_" not in message.text:  # tests stop the server
            faults.append(message.text)

    with browser.new_context(**options | getattr(request, "param", {})) as context:
        context.set_default_timeout(_PATIENCE_MS)
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("request", check_request)
        page.on("console", check_log)
        yield page
    assert not faults


@pytest.fixture
def site():
    site = Site().start()
    yield site
    site.stop()
