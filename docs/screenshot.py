"""Makes docs/report.png, the README's picture of the demo's report. It needs Chromium on PATH."""

import io
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

import rpd

FLAGS = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update",
]  # fmt: skip

with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
    report = rpd.reactive_dispatch("ieee30-orpd", bound=True).save(folder) / "report.html"
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
    page = browser.new_page(viewport={"width": 1240, "height": 560}, offline=True)
    page.goto(report.as_uri())
    page.wait_for_selector("body[data-ready]")
    page.locator(".finder input").fill("30")
    page.keyboard.press("Enter")
    bottom = page.locator(".stage").evaluate("e => e.getBoundingClientRect().bottom + scrollY")
    top = {"x": 0, "y": 0, "width": 1240, "height": bottom + 8}
    image = Image.open(io.BytesIO(page.screenshot(full_page=True, clip=top))).convert("RGB")
    image = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(Path(__file__).with_name("report.png"), optimize=True)
