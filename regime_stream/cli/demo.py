import click

from regime_stream.cli.console import notice
from regime_stream.cli.help import GroupedCommand
from regime_stream.cli.options.monitoring import monitoring_options
from regime_stream.monitoring.settings import MonitoringSettings

_OPENING = """\
Replaying 27 years of euro exchange rates: file -> filter -> MQTT broker -> subscriber.
Source: the European Central Bank's euro reference rates, free of charge at ecb.europa.eu.
We kept three currencies (USD, JPY, GBP) and put them oldest first.
The --auto models were fitted on the whole file, so they knew its future: this is no backtest.

To subscribe from outside while it runs:
  regime-stream watch mqtt://{host}:{port}
  mosquitto_sub -h {host} -p {port} -t 'regime/#' -v
"""
_CLOSING = """
For the dashboard, and a broker that stays up:  regime-stream demo --http 8080 --stay
With a file of your own:
  regime-stream fit prices.csv --auto --out model.json
  regime-stream filter prices.csv --model model.json --plot regimes.png
  regime-stream run --source prices.csv --model model.json --sink mqtt://localhost:1883/regime"""


@click.command("demo", cls=GroupedCommand, short_help="See the whole product run on example data.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    metavar="PORT",
    help="The broker's. [default: a free one]",
)
@click.option(
    "--seconds",
    type=click.FloatRange(0.01, 86_400),
    default=6,
    show_default=True,
    metavar="N",
    help="How long the replay takes.",
)
@click.option("--stay", is_flag=True, help="Keep the broker and the dashboard up afterwards, until Ctrl+C.")
@monitoring_options
def command(port: int, seconds: float, stay: bool, monitoring: MonitoringSettings) -> None:
    """Replay 27 years of euro exchange rates through the filter and a real MQTT broker to a live table.

    The broker is built in and listens on loopback, so nothing else need be installed.
    """
    import functools

    from regime_connectors.mqtt.embedded import HOST, embedded_broker
    from regime_stream.service.signals import run_until_signalled

    with embedded_broker(port) as port:
        notice(_OPENING.format(host=HOST, port=port))
        from regime_stream.service.demo import play

        run_until_signalled(
            functools.partial(play, f"mqtt://{HOST}:{port}/regime", seconds, stay, monitoring)
        )
    notice(_CLOSING)
