from contextlib import contextmanager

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
# Each window would otherwise load the pages of an address bar that nobody sees.
_NO_ADDRESS_BAR = "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,PreloadTopChromeWebUI"
_PATIENCE_MS = 120_000
_QUICKER_REFRESH = """{
    const later = setTimeout;
    window.setTimeout = (then, ms, ...rest) => later(then, ms === 1000 ? 150 : ms, ...rest);
}"""


# Playwright keeps an event loop running, which would break asynchronous tests in later modules.
@pytest.fixture(scope="module")
def browser():
    chromium = require_program("chromium")
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=[*_OFF_THE_NETWORK, _NO_ADDRESS_BAR]
        )
        yield browser
        browser.close()


@contextmanager
def _window(browser, **options):
    with browser.new_context(timezone_id="Europe/Paris", **options) as context:
        context.set_default_timeout(_PATIENCE_MS)
        context.add_init_script(_QUICKER_REFRESH)
        yield context.new_page()


@contextmanager
def _watched(page):
    """Fails the test on a script error, or on a request that writes or leaves this machine."""
    faults = []

    def check_request(request):
        if request.method != "GET" or not request.url.startswith(
            ("http://127.0.0.1:", "file:", "blob:", "data:")
        ):
            faults.append(f"{request.method} {request.url}")

    def check_log(message):
        if message.type == "error" and "net::ERR_" not in message.text:  # tests stop the server
            faults.append(message.text)

    def note_error(error):
        faults.append(error)

    listeners = {"pageerror": note_error, "request": check_request, "console": check_log}
    for event, listener in listeners.items():
        page.on(event, listener)
    yield page
    page.goto("about:blank")
    for event, listener in listeners.items():
        page.remove_listener(event, listener)
    assert not faults


# A module's tests share a window and a server, since Plotly takes seconds to load in a new one.
@pytest.fixture(scope="module")
def desktop(browser):
    with _window(browser, viewport={"width": 1400, "height": 1000}) as page:
        yield page


@pytest.fixture(scope="module")
def server():
    site = Site().start()
    yield site
    site.stop()


@pytest.fixture
def page(desktop):
    with _watched(desktop):
        yield desktop


@pytest.fixture
def phone(browser):
    touch = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}
    with _window(browser, **touch) as page, _watched(page):
        yield page


@pytest.fixture
def site(server):
    server.reset()
    return server
