"""`adalloc topics`: make the three topics."""

from typing import Annotated

import typer

from adalloc.cli.options import KAFKA, with_settings
from adalloc.cli.terminal import say
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings

app = typer.Typer(name="topics", help="Make the Kafka topics.", no_args_is_help=True)


@app.command()
@with_settings(*KAFKA)
def create(
    settings: Settings,
    partitions: Annotated[int, typer.Option(min=1, help="The most workers that can share.")] = 4,
    replicas: Annotated[int | None, typer.Option(min=1, help="By default, the broker's.")] = None,
) -> None:
    """Make the impressions, decisions and dead-letter topics. Any that exists is left alone."""
    from adalloc.broker import open_broker

    set_up_logs(settings)
    with open_broker(settings) as broker:
        present = broker.topics()
        for topic in settings.topics:
            count = present.get(topic, 1 if topic == settings.dead_topic else partitions)
            if topic not in present:
                broker.create_topic(topic, count, replicas)
            say(f"{topic}: {'exists' if topic in present else 'made'}; partitions: {count}")
