"""The size of reports, and the time to write them and to open them in Chromium, without a GPU.

Name a folder to keep the results in; those that are there already are not solved again.
"""

import logging
import shutil
import sys
import tempfile
import time
import warnings
from pathlib import Path

from common import matpower_data, needed, sample

import rpd
from rpd.report.maps import layout
from rpd.report.store import rebuild_report

DATA = matpower_data()
CASES = {"2k": DATA / "case_ACTIVSg2000.m", "10k": DATA / "case_ACTIVSg10k.m"}
SOME_LINES = [f"line {index}" for index in range(0, 9000, 60)]
STUDIES = {
    "flow14": lambda: rpd.power_flow("ieee14"),
    "flow2k": lambda: rpd.power_flow(CASES["2k"]),
    "cont2k": lambda: rpd.screen_contingencies(CASES["2k"]),
    "flow10k": lambda: rpd.power_flow(CASES["10k"]),
    "dispatch10k": lambda: rpd.reactive_dispatch(CASES["10k"]),
    "modal10k": lambda: rpd.modal_analysis(CASES["10k"], negative=False),
    "cont10k": lambda: rpd.screen_contingencies(CASES["10k"], outages=SOME_LINES, confirm=0),
}
FLAGS = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update",
]  # fmt: skip
# The page sets this attribute once its map and all its tables work.
WHEN_READY = """new MutationObserver(() => { window.readyMs = performance.now() })
    .observe(document, {subtree: true, attributeFilter: ["data-ready"]})"""


def seconds_to_write(folder):
    """CPU time, with reading result.json and laying out the network."""
    layout._layout.cache_clear()
    begin = time.process_time()
    rebuild_report(folder, None, force=True)
    return time.process_time() - begin


def seconds_to_open(browser, path):
    """By the clock, with nothing cached."""
    page = browser.new_page(offline=True)
    page.add_init_script(WHEN_READY)
    page.goto(path.resolve().as_uri())
    page.wait_for_selector("body[data-ready]")
    seconds = page.evaluate("readyMs") / 1000
    page.close()
    return seconds


def main(root):
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        print("Left out reports.py: it needs Chromium on PATH.")
        return
    sync_playwright = needed("playwright.sync_api").sync_playwright
    print("| Report | MB | Write, s | Open, s | Open, against the first |\n|---|---|---|---|---|")
    with sync_playwright() as playwright:
        browser, first = playwright.chromium.launch(executable_path=program, args=FLAGS), None
        for name, study in sample(STUDIES).items():
            folder, path = root / name, root / name / "report.html"
            if not (folder / "result.json").exists():
                study().save(folder)
            write = seconds_to_write(folder)
            opening = min(seconds_to_open(browser, path) for _ in range(3))
            first = first or opening
            size = path.stat().st_size / 1e6
            print(f"| {name} | {size:.1f} | {write:.1f} | {opening:.1f} | {opening / first:.1f} |")


if __name__ == "__main__":
    logging.disable()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else temporary))
