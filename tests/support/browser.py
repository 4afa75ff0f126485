"""The system's Chromium, driven by Playwright.

Playwright's blocking API runs an event loop of its own on this thread, and no asyncio test can run until it
stops. So keep `chromium()` in a fixture of module scope, in a module without async tests.
"""

from contextlib import contextmanager
from dataclasses import dataclass, field

from playwright.sync_api import Page, expect, sync_playwright

from tests.support.programs import require_program

DESKTOP = {"viewport": {"width": 1440, "height": 900}}
PHONE = {"viewport": {"width": 390, "height": 844}, "is_mobile": True, "has_touch": True}
PATIENCE_MS = 90_000

# Left alone, Chromium calls home as it starts.
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@dataclass
class Visit:
    """A page, with every address that it asked for, and every script error, console error and dialog."""

    page: Page
    requests: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


@contextmanager
def chromium():
    program = require_program("chromium", "chromium-browser", "google-chrome")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


def clipped(page, selector):
    """The text of each such element that is too narrow for it."""
    too_narrow = (
        "all => all.filter(e => e.scrollWidth > e.clientWidth && e.clientWidth).map(e => e.textContent)"
    )
    return page.locator(selector).evaluate_all(too_narrow)


@contextmanager
def visit(browser, url, device=DESKTOP, **options):
    with browser.new_context(**device, **options) as context:
        context.set_default_timeout(PATIENCE_MS)
        seen = Visit(context.new_page())

        def on_dialog(dialog):
            seen.problems.append(f"dialog: {dialog.message}")
            dialog.dismiss()

        seen.page.on("request", lambda request: seen.requests.append(request.url))
        seen.page.on("websocket", lambda socket: seen.requests.append(socket.url))
        seen.page.on("pageerror", lambda error: seen.problems.append(str(error)))
        seen.page.on("console", lambda line: line.type == "error" and seen.problems.append(line.text))
        seen.page.on("dialog", on_dialog)
        seen.page.goto(url)
        yield seen
