"""The report as its reader meets it. The figures are held against pandapower's own."""

import csv

import pandapower as pp
import pandas as pd
import pytest

import rpd
from tests.report.browser import Report, chromium
from tests.report.nets import HOSTILE, feeder
from tests.report.toy import toy


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def solved():
    net = feeder()
    pp.runpp(net, numba=False)
    return net


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return rpd.power_flow(feeder()).save(tmp_path_factory.mktemp("flow"))


@pytest.fixture(scope="module")
def opened(browser, folder):
    return Report(browser, folder)


@pytest.fixture
def flow(opened):
    yield opened
    assert opened.faults == []
    assert opened.page.title() == f"Power flow of {HOSTILE[0]}"


def test_the_verdict_leads_and_its_bus_is_pointed_out(flow, solved):
    flow.page.get_by_text("Whole network").click()
    verdict = flow.page.locator(".verdict.broken")
    assert f"{solved.res_trafo.loading_percent[0]:.1f} % against 100 %" in verdict.inner_text()
    assert verdict.bounding_box()["y"] < flow.page.locator(".plot").bounding_box()["y"]
    labels = flow.page.locator(".annotation-text").all_text_contents()
    assert f"179 ({HOSTILE[0][:23]}…)" in labels
    key = flow.page.locator(".key").inner_text()
    for words in ("Above 100 %", "Transformer", "Open switch", "Slack", "Generator or DG"):
        assert words in key
    assert len(flow.points("diamond")) == 1  # the overload
    assert flow.page.locator(".shapelayer path[style*=dasharray]").count() == 1  # the open line


@pytest.mark.parametrize("query", ["140", "mill r", "Bus 140"])
def test_search_zooms_to_a_bus_and_hovering_reads_it(flow, solved, query):
    flow.page.get_by_text("Whole network").click()
    whole = flow.width()
    flow.search(query)
    assert flow.width() < whole
    expected = f"Bus 140 (Mill Road), 20 kV\nVoltage, pu: {solved.res_bus.vm_pu[140]:.4f}"
    assert flow.hover(flow.halo()).startswith(expected)


def test_search_finds_branches_and_says_when_nothing_matches(flow, solved):
    flow.search("121-120")
    label = flow.hover(flow.halo())
    assert label.startswith("line 121 from bus 120")
    assert f"Loading: {solved.res_line.loading_percent[121]:.1f} %" in label
    flow.search("line 500")
    assert "Open" in flow.chosen()
    flow.search("(.*")
    assert flow.page.locator(".matches").inner_text() == "Nothing matches."


def test_the_wheel_scrolls_the_page_until_the_map_is_clicked(flow):
    flow.page.get_by_text("Whole network").click()
    whole, plot = flow.width(), flow.page.locator(".plot")
    plot.hover(position={"x": 600, "y": 8})
    top = flow.page.evaluate("scrollY")
    flow.page.mouse.wheel(0, 40)
    assert flow.until(lambda: flow.page.evaluate("scrollY") > top) and flow.width() == whole
    plot.click(position={"x": 600, "y": 200})
    flow.page.mouse.wheel(0, -100)
    assert flow.until(lambda: flow.width() < whole)


def test_a_table_is_whole_and_sorts_and_filters(flow, solved):
    table, loading = flow.table("Branches"), solved.res_line.loading_percent
    assert "of 81 rows" in table.inner_text()
    assert flow.column("Branches", "Element")[0] == "trafo"
    table.locator(".live th", has_text="P at first bus").click()
    powers = [float(cell) for cell in flow.column("Branches", "P at first bus, MW")]
    assert powers == pytest.approx(sorted(solved.res_line.p_from_mw)[:15], abs=6e-4)

    field = table.get_by_label("Filter by Loading, %")
    for text, wanted in ("<5", loading < 5), ("20..25", loading.between(20, 25)):
        field.fill(text)
        assert set(map(int, flow.column("Branches", "Index"))) == set(loading.index[wanted])
    field.fill("")
    table.get_by_label("Filter the rows").fill("MILL line")
    assert sorted(flow.column("Branches", "Index")) == ["140", "141"]
    table.get_by_label("Filter the rows").fill("")


def test_choosing_a_row_finds_it_on_the_map_and_leads_back(flow):
    table = flow.table("Buses")
    table.get_by_label("Filter by Bus").fill("101")
    row = table.locator("tr.findable")
    row.click()
    assert abs(flow.page.locator("section.map").bounding_box()["y"]) < 50
    assert flow.hover(flow.halo()).startswith("Bus 101 (Farm 1)")
    flow.page.get_by_text("Back to the table").click()
    assert 0 < row.bounding_box()["y"] < 900
    table.get_by_label("Filter by Bus").fill("")


def test_the_keyboard_moves_through_a_table_to_the_map_and_back(flow):
    table = flow.table("Branches")
    rows = table.locator("tr.findable").all_inner_texts()
    table.locator("tr.findable").first.focus()
    assert flow.press("Tab") == rows[1] and flow.press("ArrowDown") == rows[2]
    assert flow.press("Shift+Tab", "ArrowUp") == rows[0]
    flow.press("Control+c")
    headings, cells = flow.clipboard().splitlines()
    assert headings.startswith("Element\tIndex") and cells.split("\t")[:2] == rows[0].split()[:2]
    flow.page.evaluate("getSelection().selectAllChildren(document.activeElement.cells[1])")
    flow.press("Control+c")
    assert flow.clipboard().strip() == rows[0].split()[1]  # what is marked goes before the row
    flow.page.evaluate("getSelection().empty()")

    assert (
        flow.press("Enter") == "Back to the table"
        and flow.chosen().split()[:2] == rows[0].split()[:2]
    )
    assert flow.press("Enter") == rows[0]
    assert flow.press("Enter", "Escape") == rows[0]
    assert flow.press("Enter", "Tab", "Enter") == "Map"  # closed, without losing the focus
    wide = flow.width()
    flow.press("+")
    assert flow.width() < wide

    table.locator("tr.findable").last.focus()
    assert flow.press("ArrowDown") not in rows and flow.press("ArrowUp") == rows[-1]
    assert flow.press("Tab") == "1"  # out of the table, to its pages


def test_the_keyboard_moves_through_the_search_list(flow):
    flow.page.locator(".finder input").fill("farm 1")
    first, second, *_ = flow.page.locator(".matches button").all_inner_texts()
    assert flow.press("ArrowDown") == first and flow.press("Tab") == second
    assert flow.press("Escape").startswith("Find a name")
    assert flow.page.locator(".matches button").count() == 0
    assert flow.press("ArrowDown", "ArrowDown", "Enter").startswith("Find a name")
    assert flow.chosen().startswith(second)


@pytest.mark.parametrize(
    "name",
    [
        "line 120-121",
        "Line 121-120 circuit 1",
        "line 120-121 '1'",
        "line 121 (120-121)",
        "line 121 from bus 120 (Farm (old) 20) to 121",
    ],
)
def test_search_takes_the_names_that_the_page_uses(flow, name):
    flow.search("140")
    flow.search(name)
    assert flow.chosen().startswith("line 121 from bus 120")


def test_filters_take_phrases_units_and_ranges_and_say_what_they_cannot(flow, solved):
    table, loading = flow.table("Branches"), solved.res_line.loading_percent
    words, status = table.get_by_label("Filter the rows"), table.locator(".status")
    for text, wanted in ("farm  1", {"101", "102"}), ("line 120-121", {"121"}):
        words.fill(text)
        assert set(flow.column("Branches", "Index")) == wanted
    words.fill("120-121")
    assert "taken as a name" in status.inner_text()
    words.fill(">100")
    assert "in the box of their column" in status.inner_text()
    words.fill("")
    field, between = table.get_by_label("Filter by Loading, %"), loading.between(20, 25)
    for text in "20-25", "25 % to 20 %", "≥20% <=25,0":
        field.fill(text)
        assert set(map(int, flow.column("Branches", "Index"))) == set(loading.index[between])
    for text in "high", ">20 MW":
        field.fill(text)
        assert "is not used" in status.inner_text()
    field.fill("")


def test_a_filtered_table_is_copied_saved_and_printed_whole(flow, solved):
    table, field = flow.table("Buses"), flow.table("Buses").get_by_label("Filter by Bus")
    field.fill(">=140")
    wanted = {str(bus) for bus in solved.bus.index if bus >= 140}
    table.get_by_role("button", name="Copy").click()
    assert flow.until(lambda: "Copied 40 rows" in table.locator(".status").inner_text())
    with flow.page.expect_download() as saving:
        table.get_by_role("button", name="Save as CSV").click()
    saved = list(csv.reader(saving.value.path().read_text("utf-8-sig").splitlines()))
    assert saved == list(csv.reader(flow.clipboard().splitlines(), delimiter="\t"))
    assert saved[0][:3] == ["Bus", "Name", "Voltage, pu"]
    assert {row[0] for row in saved[1:]} == wanted
    names = [f"'{name}" if name[0] in "=+-@" else name for name in HOSTILE]
    assert [row[1] for row in saved[1:]][: len(HOSTILE)] == names != HOSTILE
    assert all(float(row[3]) < 0 for row in saved[1:])  # a negative angle stays a number

    flow.page.emulate_media(media="print")
    assert set(flow.column("Buses", "Bus")) == wanted
    assert "Filtered by “>=140” in “Bus”: 40 of 81 rows." in table.inner_text()
    flow.page.emulate_media(media="screen")
    field.fill("")


def test_a_wide_table_closes_up_before_it_scrolls(flow):
    table = flow.table("Branches").locator(".live table")
    room = round(table.bounding_box()["width"]) - 30
    flow.page.set_viewport_size({"width": room, "height": 900})
    assert flow.until(lambda: table.bounding_box()["width"] < room - 30)
    flow.page.set_viewport_size({"width": 400, "height": 900})
    assert flow.until(flow.table("Branches").get_by_text("scroll it sideways").is_visible)
    flow.page.set_viewport_size({"width": 1200, "height": 900})


def test_names_stay_text(flow):
    assert flow.column("Buses", "Name")[: len(HOSTILE)] == HOSTILE
    words = flow.table("Buses").get_by_label("Filter the rows")
    words.fill("&amp;")
    assert flow.column("Buses", "Name") == [HOSTILE[2]]
    words.fill("")
    for bus, name in zip(range(179, 0, -1), HOSTILE, strict=False):
        flow.search(name)
        assert flow.hover(flow.halo()).startswith(f"Bus {bus} ({name})")
        labels = flow.page.locator(".annotation-text").all_text_contents()
        assert any(label.startswith(f"{bus} ({name[:23]}") for label in labels)
    assert flow.page.locator("main script, main a:not(nav a), img:not([src^='data:'])").count() == 0


def test_no_other_script_may_run(browser, tmp_path, toy_page):
    path = toy().save(tmp_path) / "report.html"
    added = path.read_text("utf-8").replace("</main>", "</main><script>document.title=1</script>")
    path.write_text(added, "utf-8")
    report = Report(browser, tmp_path)
    assert report.page.title() != "1" and "Content Security Policy" in report.faults[0]
    heading = report.table("Buses").locator(".live th", has_text="Voltage")
    for first in ("0.9500", "1.0200"):  # what is missing comes last in both directions
        heading.click()
        assert report.column("Buses", "Voltage, pu")[::4] == [first, "-"]


def test_print_and_a_page_without_scripts_keep_the_answer(browser, folder, flow):
    flow.page.emulate_media(media="print")
    plain = Report(browser, folder, scripts=False)
    plain.page.set_viewport_size({"width": 420, "height": 800})
    for report in (flow, plain):
        assert report.page.locator(".verdict").is_visible()
        assert report.page.locator("img:visible").count() == 3
        assert report.page.locator(".live:visible").count() == 0
        assert report.column("Branches", "Element")[:2] == ["trafo", "line"]
        assert "The first 25 of 81 rows." in report.table("Branches").inner_text()
    assert plain.page.evaluate("document.documentElement.scrollWidth") <= 420
    flow.page.emulate_media(media="screen")


def test_a_dispatch_switches_between_before_and_after(browser, tmp_path):
    result = rpd.reactive_dispatch("ieee14", method="nlp")
    report, bus = Report(browser, result.save(tmp_path)), result.buses.set_index("bus").loc[8]
    assert len(report.points("circle-open")) == 0 and len(report.points("hexagon-open")) > 3
    report.search("8")
    assert f"{bus.vm_pu:.4f} (After)\nVoltage, pu: 1.0900 (Before)" in report.chosen()
    assert "Moved gen" in report.chosen()
    report.page.get_by_role("button", name="Before", exact=True).click()
    assert report.heading() == "Voltages and loading: Before"
    assert "Overvoltage: 1.0900 pu against 1.06 pu" in report.chosen()
    assert len(report.points("hexagon-open")) == 0 and report.faults == []


def test_an_outage_shows_what_it_breaks(browser, tmp_path):
    net = feeder()
    net.switch.closed, net.trafo.sn_mva, net.line.max_i_ka = True, 20.0, 0.2
    net.line.loc[500, "max_i_ka"] = 0.1
    result = rpd.screen_contingencies(net, outages=["line 112", "line 175"], confirm=0)
    report = Report(browser, result.save(tmp_path))
    net.line.loc[112, "in_service"] = False
    pp.runpp(net, numba=False)

    report.table("Outages that add a violation").locator("tr.findable").click()
    assert "Taken out: line 112" in report.hover(*report.points("x-thin-open"))
    assert report.heading().startswith("After the outage of line 112")
    label = report.hover(*report.points("diamond"))
    assert label.startswith("line 500")
    assert f"Loading: {net.res_line.loading_percent[500]:.1f} % (after the outage)" in label
    report.page.get_by_label("View").select_option("line 175 (174-175)")
    assert "It cuts off 0.35 MW of load" in report.page.locator(".caption").inner_text()
    report.search("177")
    assert "after the outage" not in report.chosen() and "(intact)" in report.chosen()
    assert report.faults == []


def test_a_row_whose_outage_has_no_view_says_so(browser, tmp_path):
    settings = pd.DataFrame({"control": ["vm_pu"], "bus": [1], "value": [1.05]})
    result = rpd.compare_dispatches("ieee14", settings=settings, outages=["1-2", "9-10"], confirm=0)
    report = Report(browser, result.save(tmp_path))
    assert report.points("x-thin-open")
    report.table("Voltages, loading").locator("tr.findable").first.click()
    assert report.heading().startswith("No view of the outage of line")
    assert not report.points("x-thin-open") and report.faults == []
