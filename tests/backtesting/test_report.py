import re

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from regime_stream.backtesting.api import backtest
from regime_stream.backtesting.report.page import render
from regime_stream.charts.wording import shortened
from tests.backtesting.markets import MODEL, prices
from tests.support.browser import PHONE, chromium, clipped, visit

SYMBOLS = ["<script>", "</script><img src=x onerror=alert(1)>" + "W" * 100]
SHOWN = "document.querySelector('section:not([hidden])')"
PAINTED = f"""[...{SHOWN}.querySelectorAll('canvas')].every(
    canvas => canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data.some(Boolean))"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


def zoom_by_dragging(page):
    """The share of the time axis that is in view after a drag over a tenth of the chart."""

    def span():
        return np.ptp(page.evaluate(f"{SHOWN}.chart.view"))

    canvas, before = page.locator("canvas:visible").first, span()
    canvas.scroll_into_view_if_needed()
    box = canvas.bounding_box()
    page.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + 40)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 40)
    page.mouse.up()
    return span() / before


def test_the_report_opens_offline_and_names_stay_text(browser, tmp_path):
    data = pd.concat([prices(400, seed, name=name) for seed, name in enumerate(SYMBOLS)], axis=1)
    backtest(data, MODEL.replace(states=["<!--<script>", "</script><b>"])).save(tmp_path)
    address = (tmp_path / "report.html").as_uri()
    with visit(browser, address, offline=True) as seen:
        page = seen.page
        for place, symbol in enumerate(SYMBOLS):
            page.get_by_label("Show", exact=False).first.select_option(index=place)
            expect(page.locator("h2:visible")).to_have_text(shortened(symbol, 32))
            titles = [
                "Price",
                "Volatility a year",
                "Probability",
                "Drift a year",
                "Return",
                "Position",
                "Equity",
                "Drawdown",
            ]
            expect(page.locator(".chart-legend strong:visible")).to_have_text(titles)
            assert page.evaluate(PAINTED)
        assert 0.08 < zoom_by_dragging(page) < 0.13
        expect(page.locator(".chart-legend:visible").nth(2)).to_contain_text("</script><b>")
        expect(page.locator(".conclusions:visible")).to_contain_text("within noise")
        expect(page.locator("tr:visible", has_text="Lead over a GARCH")).to_contain_text(" to ")
        equity = page.locator(".chart-legend:visible", has_text="Equity").locator("b").all_inner_texts()
        assert equity and all(re.fullmatch(r"\d(\.\d{1,3})?×", text) for text in equity)
        assert clipped(page, ".scrolls") == []
        assert page.locator("img").count() == 0
        assert (seen.requests, seen.problems) == ([address], [])
    with visit(browser, address, PHONE) as seen:
        assert seen.page.evaluate("document.documentElement.scrollWidth") <= PHONE["viewport"]["width"]
        assert clipped(seen.page, ".scrolls") == []


def test_a_million_rows_stay_usable_and_keep_their_spikes(browser, tmp_path):
    count, minute = 1_000_000, 1 / (365.25 * 1440)
    model = MODEL.replace(generator=100 * MODEL.generator, clock="calendar", step=minute)
    closes = 100 * np.exp(np.cumsum(model.simulate(np.full(count, minute), seed=0).z))
    closes[654_321] *= 1.005
    data = pd.Series(closes, pd.date_range("2020-01-01", periods=count, freq="min"))
    result = backtest(data, model, strategy="step-aside")
    (report := tmp_path / "report.html").write_text(render(result.summary(), result._runs), encoding="utf-8")
    assert report.stat().st_size < 15e6
    with visit(browser, report.as_uri()) as seen:
        page, spike = seen.page, data.index[654_321]
        expect(page.locator(".thinned")).to_contain_text("of 999,999 rows")
        assert page.evaluate(PAINTED)
        assert zoom_by_dragging(page) < 0.13
        page.mouse.move(0, 0)
        page.evaluate(f"end => {SHOWN}.chart.zoom(end - 1e7, end)", spike.timestamp() * 1000)
        expect(page.locator(".chart-readout")).to_contain_text(str(spike))
        assert seen.problems == []
