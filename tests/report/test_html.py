import html
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

from tests.report.toy import NAMES, toy

pytestmark = pytest.mark.usefixtures("toy_page")

# Runs in the page, and leaves what the browser made of it where --dump-dom shows it.
PROBE = """<script>addEventListener("load", () => { document.body.textContent = JSON.stringify({
    title: document.title,
    scripts: document.scripts.length,
    images: [...document.images].map(image => image.naturalWidth),
    overflow: document.documentElement.scrollWidth - innerWidth,
    order: [...document.querySelectorAll(".summary, img, table, #repeat")].map(e => e.localName),
    text: document.body.innerText}) })</script>"""


def test_the_report_in_a_browser(tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not on PATH")
    page = (toy(drawn=True).save(tmp_path / "out") / "report.html").read_text("utf-8")
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.*?)"', page))
    probed = tmp_path / "probed.html"
    probed.write_text(re.sub("<meta http-equiv.*", PROBE, page), "utf-8")
    flags = [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update", "--window-size=500,800",
        "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}",
    ]  # fmt: skip
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [chromium, *flags, "--dump-dom", probed.as_uri()]
    dom = subprocess.run(command, capture_output=True, timeout=90, check=True).stdout.decode()
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert seen["title"] == NAMES[0] and seen["scripts"] == 1
    assert seen["order"] == ["p", "img", "img", "table", "section"]
    assert min(seen["images"]) > 1000 and seen["overflow"] <= 0
    assert all(text in seen["text"] for text in [*NAMES[:4], "seed", "pandapower", "0.9877"])


def test_a_long_table_is_cut_and_says_so(tmp_path):
    result = toy(buses=pd.concat([toy().buses] * 500, ignore_index=True))
    page = (result.save(tmp_path) / "report.html").read_text("utf-8")
    assert "The first 1,000 of 2,500 rows." in page and page.count("<tr>") == 1001
    assert len(pd.read_csv(tmp_path / "buses.csv")) == 2500


def test_a_notebook_gets_an_escaped_fragment():
    fragment = toy()._repr_html_()
    assert "The loss is 4.500 MW." in fragment and "&lt;script&gt;" in fragment
    assert not re.search("<(script|html|body)|\x1b", fragment)


def test_report_rebuilds_the_same_page(tmp_path, cli):
    report = toy(drawn=True).save(tmp_path) / "report.html"
    before = report.read_bytes()
    report.write_bytes(before[:500])
    assert cli("report", tmp_path / "result.json").status == 0
    assert report.read_bytes() == before


def test_report_spares_another_page(tmp_path, cli):
    report = toy().save(tmp_path) / "report.html"
    report.write_text("mine")
    refused = cli("report", tmp_path)
    assert refused.status == 2 and "--force" in refused.err
    assert cli("report", tmp_path, "--out", tmp_path / "copy").status == 0
    assert report.read_text() == "mine"
    assert cli("report", tmp_path, "--force").status == 0
    assert report.read_bytes() == (tmp_path / "copy" / "report.html").read_bytes()


def test_report_refuses_a_network_it_cannot_draw(tmp_path, cli):
    path = toy().save(tmp_path) / "result.json"
    damage = {"drawn": True, "network": {"buses": 3}}
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    refused = cli("report", path)
    assert refused.status == 2 and "is damaged" in refused.err
