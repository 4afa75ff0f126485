import click

from regime_stream.cli.help import GroupedCommand
from regime_stream.cli.options.monitoring import monitoring_options
from regime_stream.monitoring.settings import MonitoringSettings


@click.command("watch", cls=GroupedCommand, short_help="Subscribe to a broker and show each symbol's regime.")
@click.argument("broker", metavar="mqtt://HOST:PORT[/PREFIX]")
@monitoring_options
def command(broker: str, monitoring: MonitoringSettings) -> None:
    """Subscribe to a broker and show each symbol's regime, probabilities and drift, until Ctrl+C.

    A terminal gets a live table. A pipe or a file gets a line for each change of regime, and at most one a
    second for each symbol. The prefix of the topics is `regime` unless the address gives another.
    """
    from regime_stream.monitoring.subscriber import Subscriber
    from regime_stream.service.signals import run_until_signalled

    run_until_signalled(Subscriber(broker, monitoring).run)
