from click.testing import CliRunner

from paper.__main__ import main
from paper.studies import FILTERS


def test_the_studies_give_their_figures_and_tables(tmp_path):
    result = CliRunner().invoke(main, ["--out", tmp_path, "--returns", "20"], catch_exceptions=False)
    assert result.exit_code == 0
    figures = list(tmp_path.glob("*.png"))
    assert len(figures) == 6
    assert all(figure.stat().st_size > 20_000 for figure in figures)
    tables = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert tables in result.stdout
    assert "| exact | 248,530 |" in tables
    assert all(tables.count(f"| {name} |") == 4 for name in FILTERS if name != "exact")
