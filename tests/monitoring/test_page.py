"""The dashboard in a real Chromium. test_end_to_end.py covers it from tick to page."""

import re
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.monitoring.samples import MARKUP, TOKEN, day, state, status, threaded_monitor
from tests.support.browser import DESKTOP, PHONE, chromium, clipped, visit


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


def markets(monitor, count):
    """S0 has the least chance of turbulence and the highest drift. The last turns turbulent on day 30."""
    for n in range(count):
        for seq in range(1 if n == count - 1 else 30, 31):
            monitor.state(state(seq, 0.9 if (n, seq) == (count - 1, 30) else 0.4 * n / count, f"S{n}"))


def symbols(page):
    return page.locator("tbody .symbol")


def test_sorting_searching_filtering_and_charts_work_by_keyboard(browser):
    with threaded_monitor() as (monitor, call):
        call(markets, monitor, 3)
        call(monitor.status, "S1", status(True))
        with visit(browser, monitor.url) as seen:
            page, press = seen.page, seen.page.keyboard.press
            expect(symbols(page)).to_have_text(["S2", "S0", "S1"])
            expect(page.locator("tbody tr").first.locator("td")).to_have_text(
                ["S2", "turbulent", "2020-01-01", "90%", "28.0%", "–", "−17% ±?", re.compile(r"\d+ y")]
            )
            expect(page.locator("tr.stale .tag")).to_have_text("stale")
            expect(page.locator("#changes li")).to_have_text(["S2calm →turbulent2020-01-31"])
            expect(page).to_have_title("1 turbulent · regime-stream")

            expect(page.locator(".chart-readout")).to_have_text("2020-01-31 · turbulent")
            page.locator(".chart-plot").press("ArrowLeft")
            expect(page.locator(".chart-readout")).to_have_text("2020-01-30 · calm")

            page.locator("#table").focus()
            for name in ("Symbol", "Regime"):
                press("Tab")
                expect(page.get_by_role("button", name=name)).to_be_focused()
            for order in (["S0", "S1", "S2"], ["S2", "S1", "S0"]):
                page.get_by_role("button", name="Drift").press("Enter")
                expect(symbols(page)).to_have_text(order)
            page.get_by_role("button", name="1 stale", exact=True).press("Enter")
            expect(symbols(page)).to_have_text(["S1"])
            press("Escape")
            press("/")
            page.keyboard.type("s0")
            expect(symbols(page)).to_have_text(["S0"])
            press("Enter")
            expect(page.locator("#detail-symbol")).to_have_text("S0")
            press("Escape")
            press("ArrowUp")
            expect(page.locator("#detail-symbol")).to_have_text("S1")
            page.reload()
            expect(page.locator("#detail-symbol")).to_have_text("S1")
            assert seen.problems == []


def test_a_thousand_symbols_keep_the_page_small_and_reachable_on_a_phone(browser):
    with threaded_monitor() as (monitor, call):
        call(markets, monitor, 1000)
        with visit(browser, monitor.url, PHONE) as seen:
            page = seen.page
            expect(page.locator("#counts button")).to_have_text(["1 turbulent", "999 calm"])
            page.locator("#table").press("End")
            expect(page.locator("tr[aria-selected=true] .symbol")).to_have_text("S998")
            page.locator("tbody tr", has_text="S997").tap()
            expect(page.locator("#detail-symbol")).to_have_text("S997")
            expect(page.locator("#detail-symbol")).to_be_in_viewport()
            assert symbols(page).count() < 60
            assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
            assert seen.problems == []


def sessions(monitor):
    """A stock's ten bars a day from Thursday to Monday, changing regime at each; and a coin that just changed."""
    opens = [datetime(2019, 3, date, 14, 30, tzinfo=UTC) for date in (7, 8, 11)]
    risks = {"drift": 3.3, "drift_error": 2.2, "value_at_risk": 0.1234, "dt": 1e-5, "price": 100.0}
    for seq in range(30):
        time = (opens[seq // 10] + timedelta(minutes=5 * (seq % 10))).isoformat()
        monitor.state(state(seq + 1, 0.1 if seq % 2 else 0.9, "STOCK", time=time, since=time, **risks))
    monitor.status("STOCK", status(closed=True, durations={"calm": 3 / 365.25}, warnings=[MARKUP]))
    for seq in (1, 2):
        monitor.state(state(seq, seq / 3, "COIN", time=datetime.now(UTC).isoformat()))


@pytest.mark.parametrize("device", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_an_intraday_stock_is_shown_whole_with_its_risk_and_its_doubts(browser, device):
    with threaded_monitor() as (monitor, call):
        call(sessions, monitor)
        with visit(browser, f"{monitor.url}#symbol=STOCK", device) as seen:
            page = seen.page
            expect(page.locator("tbody .tag")).to_have_text(["new", "closed"])
            expect(page.locator("#changes .count")).to_have_text(["", "10 changes in a day"])
            facts = "just begun", "usually 3 d", "12.0%", "a year", "12.3%", "99%, next return"
            expect(page.locator("#facts dd")).to_have_text([*facts, "+330% ±440%", "within noise"])
            expect(page.locator("#warnings li")).to_have_text([MARKUP])
            expect(page.locator("td.since").last).to_have_text("2019-03-11 15:15")
            assert clipped(page, "td, th, #changes span, #facts dd") == []
            assert device is DESKTOP or page.locator("#markets").bounding_box()["height"] < 200

            # Halfway along is the middle of Friday's session. By the calendar it would be Saturday.
            plot = page.locator("#chart:not(.loading) .chart-plot")
            plot.click(position={"x": (plot.bounding_box()["width"] - 58) / 2, "y": 60})
            expect(page.locator(".chart-readout")).to_contain_text("2019-03-08 14:55")
            assert seen.problems == []


def test_a_token_opens_the_page_and_every_name_stays_text(browser):
    with threaded_monitor(token=TOKEN) as (monitor, call), visit(browser, monitor.url) as seen:
        page = seen.page
        page.get_by_label("token").fill(TOKEN)
        page.keyboard.press("Enter")
        expect(page.locator("#connection")).to_have_text("Live")
        assert page.url == monitor.url
        for seq, regime in enumerate(["__proto__", MARKUP], start=1):
            call(
                monitor.state,
                state(seq, 0.9, MARKUP, states=["__proto__", MARKUP], regime=regime, since=day(seq)),
            )
        call(monitor.service, MARKUP, False)
        for place in ("#tiles", "tbody", "#changes", "#counts", "#banner", "#detail-symbol", "#chart"):
            expect(page.locator(place)).to_contain_text(MARKUP)
        assert page.locator("img").count() == 1  # the logo
        assert [problem for problem in seen.problems if "401" not in problem] == []


def test_a_chart_of_a_million_points_keeps_a_spike_and_zooms(browser):
    with threaded_monitor() as (monitor, _), visit(browser, monitor.url) as seen:
        page = seen.page
        page.evaluate("""() => {
            const root = document.createElement("div");
            document.body.prepend(root);
            const time = Float64Array.from({length: 1e6}, (_, i) => i * 60000), values = new Float64Array(1e6);
            values[333333] = 1;
            window.chart = new RegimeChart(root);
            chart.setData({time, panels: [{title: "Spike", series: [{values, colour: "#ff0000"}]}]});
        }""")
        red_near_the_top = """() => {
            const canvas = document.querySelector("canvas");
            const {data} = canvas.getContext("2d").getImageData(0, 12, canvas.width, 1);
            return data.some((value, i) => i % 4 === 0 && value > 200 && data[i + 3] > 100);
        }"""
        assert page.evaluate(red_near_the_top)
        whole = page.evaluate("chart.view")
        page.mouse.move(700, 100)
        page.mouse.down()
        page.mouse.move(900, 100)
        page.mouse.up()
        start, end = page.evaluate("chart.view")
        assert (end - start) / (whole[1] - whole[0]) == pytest.approx(200 / (1440 - 58), rel=0.02)
        page.get_by_role("button", name="Show all").click()
        assert page.evaluate("chart.view") == whole
        assert seen.problems == []
