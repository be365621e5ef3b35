"""Reports in Chromium, and the reader's actions on them."""

import shutil
from contextlib import contextmanager

import pytest

FLAGS = [
    "--disable-gpu", "--disable-3d-apis", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update",
]  # fmt: skip
# Where on the screen a place of the map is drawn, by plotly's own axes.
_PIXEL = """([x, y]) => {
    const plot = document.querySelector(".plot"), box = plot.getBoundingClientRect();
    const {xaxis, yaxis} = plot._fullLayout;
    return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + yaxis.l2p(y)];
}"""


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


class Report:
    """An open report.html. `faults` collects its console's errors and its requests."""

    def __init__(self, browser, folder, *, scripts=True):
        context = browser.new_context(
            viewport={"width": 1200, "height": 900}, offline=True, java_script_enabled=scripts
        )
        context.grant_permissions(["clipboard-read", "clipboard-write"])
        self.page, self.faults = context.new_page(), []
        address = (folder / "report.html").as_uri()
        self.page.on("console", lambda message: self.faults.append(message.text))
        self.page.on("pageerror", self.faults.append)
        self.page.on("request", lambda sent: sent.url == address or self.faults.append(sent.url))
        self.page.goto(address, timeout=90_000)
        if scripts:
            self.page.wait_for_selector("body[data-ready]", timeout=90_000)

    def table(self, title):
        return self.page.locator("section.table", has=self.page.locator(f"h2:has-text('{title}')"))

    def column(self, title, heading):
        """The cells that are shown."""
        table = self.table(title).locator("table:visible")
        k = [text.strip() for text in table.locator("th").all_inner_texts()].index(heading)
        return table.locator(f"tbody td:nth-child({k + 1})").all_inner_texts()

    def search(self, text):
        self.page.locator(".finder input").fill(text)
        self.page.keyboard.press("Enter")

    def press(self, *keys):
        """The text, or else the label, of what has the focus after these keys."""
        for key in keys:
            self.page.keyboard.press(key)
        return self.page.evaluate("(own => own.ariaLabel ?? own.innerText)(document.activeElement)")

    def clipboard(self):
        return self.page.evaluate("navigator.clipboard.readText()")

    def heading(self):
        return self.page.locator("section.map h2").inner_text()

    def chosen(self):
        return self.page.locator(".chosen").inner_text()

    def until(self, condition):
        """Wait for what the browser does in its own time, such as scrolling."""
        for _ in range(400):
            if condition():
                return True
            self.page.wait_for_timeout(50)
        return False

    def traces(self):
        return self.page.evaluate("document.querySelector('.plot').data")

    def points(self, symbol):
        """Those of the signs with this symbol."""
        own = [t for t in self.traces() if t.get("marker", {}).get("symbol") == symbol]
        return [point for t in own for point in zip(t["x"], t["y"], strict=True)]

    def halo(self):
        """The point of the ring around the chosen place."""
        trace = self.traces()[-1]
        return trace["x"][0], trace["y"][0]

    def width(self):
        low, high = self.page.evaluate("document.querySelector('.plot').layout.xaxis.range")
        return high - low

    def hover(self, point):
        """The label that shows with the mouse on a point of the map."""
        self.page.locator("section.map").evaluate("section => section.scrollIntoView()")
        x, y = self.page.evaluate(_PIXEL, list(point))
        tip = self.page.locator(".tip")
        self.page.mouse.move(0, 0)
        tip.wait_for(state="hidden")
        self.page.mouse.move(x, y)
        tip.wait_for()
        return tip.inner_text()
