import click

from regime_stream.cli.monitoring_options import monitoring_options
from regime_stream.monitoring.settings import MonitoringSettings


@click.command("watch", short_help="Subscribe to a broker and show each symbol's regime.")
@click.argument("broker", metavar="mqtt://HOST:PORT[/PREFIX]")
@monitoring_options
def command(broker: str, monitoring: MonitoringSettings) -> None:
    """Subscribe to a broker and show each symbol's regime, probabilities and drift, until Ctrl+C.

    A terminal gets a live table. A pipe or a file gets a line for each change of regime, and at most one a
    second for each symbol. The prefix of the topics is `regime` unless the address gives another.
    """
    import asyncio
    import signal

    from regime_stream.monitoring.subscriber import Subscriber

    async def watch() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
        await Subscriber(broker, monitoring).run(until=stop)

    # The MQTT client needs a selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(watch())
