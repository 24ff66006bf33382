"""The live page in Chromium, seen as a person would see it."""

import contextlib
import os
import re
import shutil
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

WIDE, PHONE = 1280, 390
_FLAGS = (
    "disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync no-proxy-server"
)
# What reaches past the side of the window, or is cut off by its own box.
_CUT_OFF = """() => [...document.querySelectorAll("body, body *")]
  .filter((box) => box.checkVisibility() && !box.closest(".spoken, .plot, thead"))
  .filter((box) => box.getBoundingClientRect().right > document.documentElement.clientWidth
    || (box.clientWidth && box.scrollWidth > box.clientWidth + 1))
  .map((box) => box.outerHTML.slice(0, 100))"""
expect.set_options(timeout=60_000)


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        flags = [f"--{flag}" for flag in _FLAGS.split()]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        with contextlib.closing(browser):
            yield browser


class LivePage:
    def __init__(self, tab, address):
        self.tab, self.complaints, origin = tab, [], f"http://{address}/"
        tab.on("pageerror", lambda error: self.complaints.append(error))
        # Whatever the Content-Security-Policy blocks shows here. An outage is no complaint.
        tab.on("console", lambda said: "net::ERR" in said.text or self.complaints.append(said.text))
        tab.on("request", lambda to: to.url.startswith(origin) or self.complaints.append(to.url))
        tab.goto(origin)

    def shows(self, selector, text):
        expect(self.tab.locator(selector)).to_contain_text(text, use_inner_text=True)

    def text(self, selector):
        return self.tab.inner_text(selector)

    def answers(self):
        return [self.text(f"#{name}") for name in ("lost", "whose", "when", "margin")]

    def rows(self, section):
        """Each as a dict, by the titles of the columns."""
        return self.tab.locator(f"#{section} tbody tr").evaluate_all(
            "rows => rows.map(row => Object.fromEntries("
            "[...row.cells].map(cell => [cell.dataset.label, cell.textContent])))"
        )

    def redrawn(self, times=2):
        for _ in range(times + 1):  # It draws one answer before it asks for the next.
            with self.tab.expect_request(re.compile("status.json")):
                pass

    def leads_with(self, headline, tone):
        """At both widths, in the tab's title too, and with nothing cut off."""
        verdict = self.tab.locator("#verdict")
        expect(verdict).to_have_text(headline)
        assert verdict.get_attribute("class") == tone
        text = verdict.inner_text()
        assert self.tab.title().startswith(text)
        for width in PHONE, WIDE:
            self.tab.set_viewport_size({"width": width, "height": 800})
            assert self.tab.evaluate(_CUT_OFF) == []
            if folder := os.environ.get("FECSTREAM_SCREENSHOTS"):
                test = os.environ["PYTEST_CURRENT_TEST"].split("::test_")[1][:24]
                name = re.sub(r"\W+", "-", f"{test} {text} {width}")
                self.tab.screenshot(path=Path(folder, f"{name}.png"), full_page=True)
        assert not re.search(r"NaN|undefined|null|Infinity", self.text("body"))
