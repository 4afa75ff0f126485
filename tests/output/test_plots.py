"""What `filter --plot` and `fit --plot` draw, read back from their figures."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import dates, font_manager

from regime_stream.cli import main
from regime_stream.output.figures import NotebookFigure
from tests.support.markets import TRUTH, flat, market, smile


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """Runs a command, and gives its figure's axes by title, all its text, and what the command said."""
    figures, save = [], NotebookFigure.savefig
    monkeypatch.setattr(NotebookFigure, "savefig", lambda *a, **k: figures.append(a[0]) or save(*a, **k))
    monkeypatch.chdir(tmp_path)
    TRUTH.replace(fit={"warnings": {"few": "Too few returns."}}).save("m.json")

    def draw(*arguments):
        outcome = CliRunner().invoke(main, [*arguments, "--plot", "plot.png"], catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.stderr
        texts = [text.get_text() for text in figures[-1].findobj(lambda artist: hasattr(artist, "get_text"))]
        return {axes.get_title("left"): axes for axes in figures[-1].axes}, "\n".join(texts), outcome.stderr

    return draw


def line(axes, label):
    return next(line for line in axes.lines if line.get_label().startswith(label))


def test_an_intraday_plot_skips_closures_and_draws_the_tables_numbers(drawn):
    market("2024-03-07", "2024-03-13").write("A.csv")
    panels, text, _ = drawn("filter", "A.csv", "--model", "m.json", "--out", "out.csv")
    table = pd.read_csv("out.csv")
    assert list(panels) == ["Price", "Volatility a year", "Probability", "Drift a year", "Return"]

    points = np.column_stack([dates.date2num(pd.to_datetime(table.time)), table.volatility])
    widths = np.diff(panels["Volatility a year"].transData.transform(points)[:, 0])
    np.testing.assert_allclose(widths, widths.mean(), rtol=1e-3)

    forecast = line(panels["Volatility a year"], "forecast").get_xydata()[::-1]
    np.testing.assert_allclose(forecast, points, atol=1e-6)
    # Each return stands against the value at risk that was given before it.
    risk = line(panels["Return"], "its 99%").get_ydata()[::-1]
    np.testing.assert_allclose(risk[1:], -table.value_at_risk[:-1], atol=1e-6)
    assert "Warning: Too few returns." in text and f"is {table.value_at_risk.iloc[-1]:.2%}" in text


def test_letters_that_no_font_has_are_spelled_and_remarked(drawn, monkeypatch):
    fonts = font_manager.fontManager
    monkeypatch.setattr(fonts, "ttflist", [font for font in fonts.ttflist if "DejaVu" in font.name])
    market("2024-03-07", "2024-03-08").write("A.csv", slice(3))
    _, text, said = drawn("filter", "A.csv", "--model", "m.json", "--symbol", "日経 é")
    assert "\\u65e5\\u7d4c é" in text and "No installed font has" in said and "Glyph" not in said


def test_a_fits_plot_shows_the_true_profile_and_later_rows_apart(drawn):
    market("2024-02-01", "2024-07-01").write("A.csv")
    fit = "fit", "A.csv", "--market-zone", "America/New_York", "--until", "2024-05-31", "--starts", "1"
    panels, text, _ = drawn(*fit, "--out", "fitted.json")
    minutes, learnt = line(panels["Size of a move by time of day in America/New_York"], "learnt").get_data()
    assert np.corrcoef(learnt, smile(minutes / 60))[0, 1] > 0.9
    assert "The last 520 returns came after the fit" in text
    for bars in panels["Forecast against realised"].containers:
        forecast, realised = bars.lines[0].get_data()
        assert np.mean(realised / forecast) == pytest.approx(1, abs=0.15)
    seen = len(pd.read_csv("A.csv")) - 1 - 520
    assert (
        f"The fit had seen {seen:,}, which flatters it"
        in drawn("filter", "A.csv", "--model", "fitted.json")[1]
    )


def test_a_spike_that_was_withdrawn_is_not_realised_volatility(drawn):
    table = pd.read_csv(market("2024-03-01", "2024-03-15", shape=flat, night=1).write("A.csv"))
    table.loc[140, "close"] *= 1.3
    table.to_csv("A.csv", index=False)
    panels, _, said = drawn("filter", "A.csv", "--model", "m.json")
    assert "spike" in said and np.nanmax(line(panels["Volatility a year"], "realised").get_ydata()) < 1
