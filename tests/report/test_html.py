import base64
import gzip
import json
import re

import pandas as pd
import pytest

from tests.report.toy import toy

pytestmark = pytest.mark.usefixtures("toy_page")


def test_a_long_table_is_whole_and_shows_its_top_without_scripts(tmp_path):
    result = toy(buses=pd.concat([toy().buses] * 500, ignore_index=True))
    page = (result.save(tmp_path) / "report.html").read_text("utf-8")
    still, scripts = page.split("</main>")
    assert "The first 25 of 2,500 rows." in still and still.count("<tr>") == 26
    packed = re.search('id="data".*?>(.*?)<', scripts)[1]
    (table,) = json.loads(gzip.decompress(base64.b64decode(packed)))["tables"]
    assert table["columns"][0]["cells"] == list(map(str, result.buses.bus))
    assert len(page) < 1e6  # without a map, it needs no plotly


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
