"""A command's --help: an example, the few flags that most people need, and then the rest by subject."""

import click

_EXAMPLES = {
    "demo": "--http 8080 --stay",
    "inspect": "prices.csv",
    "fit": "prices.csv --auto --out model.json",
    "filter": "prices.csv --auto --out regimes.csv --plot regimes.png",
    "backtest": "prices.csv --auto --out report",
    "run": "--source binance:BTCUSDT --auto --sink - --http 8080",
    "watch": "mqtt://localhost:1883 --http 8080",
    "simulate": "--model model.json --steps 1000 --out simulated.csv",
    "cluster": "--broker localhost:9092 --model models/",
}
_FIRST = {
    "demo": "http stay",
    "inspect": "json symbol column",
    "fit": "auto out plot symbol bar exchange",
    "filter": "auto model out plot symbol bar",
    "backtest": "auto out strategy cost-bps train model symbol",
    "run": "source sink auto model bar state-dir http",
    "watch": "http webhook-file",
    "simulate": "model steps out seed",
    "cluster": "broker model state-dir bar",
}
_SUBJECTS = {
    "Walking forward and trading": "train refit window strategy delay cost-bps cash-rate band target-volatility kelly "
    "min-position max-position lookback sweep",
    "The service": "name speed follow fit-after refit grace stale-after max-symbols max-queued config",
    "Choosing the model yourself": "states ladder jumps shared-sigma fix starts seed start until",
    "Market time": "bar exchange market-zone profile clock steps-per-year max-gap",
    "Filtering": "switch-odds basket spikes split hindsight method substeps rule",
    "Monitoring": "http http-token-file webhook-file alert-warmup metrics-symbols log-format log-level",
    "Reading files (each is found from the file unless given)": "symbol column time-column symbol-column kind scale "
    "stamps timezone date-order time-format time-unit date encoding separator decimal skip-rows header-rows sheet "
    "out-of-order bad-rows",
    "Kafka": "ticks-topic regime-topic kafka-option kafka-option-file",
    "Parallel work": "jobs scheduler",
}
_MAIN, _OTHER = "Start with these", "Other options"


class GroupedCommand(click.Command):
    """A command whose help has sections."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        name = str(self.name)
        with formatter.section("Example"):
            formatter.write(f"  regime-stream {name} {_EXAMPLES[name]}\n")
        records = {
            max(option.opts, key=len).lstrip("-"): record
            for option in self.get_params(ctx)
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx))
        }
        subjects = {} if name == "simulate" else dict(_SUBJECTS)  # its flags only share others' names
        if name != "backtest":
            subjects.pop("Walking forward and trading", None)
        for title, flags in {_MAIN: _FIRST[name], **subjects, _OTHER: " ".join(records)}.items():
            if section := [records.pop(flag) for flag in flags.split() if flag in records]:
                with formatter.section(title):
                    formatter.write_dl(section)
