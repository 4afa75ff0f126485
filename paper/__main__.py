"""`python -m paper` writes the figures and the tables."""

from pathlib import Path

import click

from paper import figures, tables
from paper.studies import STUDIES, TWO_STATES


@click.command()
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default="build/paper", show_default=True
)
@click.option("--returns", type=click.IntRange(10, 10**5), default=1000, help="Length of each table's path.")
def main(out: Path, returns: int) -> None:
    """Repeat the paper's two-state and five-state studies."""
    out.mkdir(parents=True, exist_ok=True)
    drawn = {
        "densities_given_start": figures.densities_given_start(TWO_STATES),
        "densities_given_ends": figures.densities_given_ends(TWO_STATES),
    }
    for study in STUDIES:
        stem = study.name.replace(" ", "_")
        drawn |= {f"{stem}_paths": figures.paths(study), f"{stem}_filters": figures.filters(study)}
    for name, figure in drawn.items():
        figure.savefig(out / f"{name}.png", dpi=120)

    text = "\n".join(table(study, returns) for table in (tables.errors, tables.times) for study in STUDIES)
    (out / "tables.md").write_text(text, encoding="utf-8")
    click.echo(text)
    click.echo(f"Wrote tables.md and {len(drawn)} figures to {out}", err=True)


if __name__ == "__main__":
    main()
