"""`adalloc topics`: make the three topics."""

from typing import Annotated

import typer

from adalloc.broker import layout
from adalloc.cli.options import KAFKA, with_settings
from adalloc.cli.terminal import complain, say
from adalloc.errors import AdallocError
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings

app = typer.Typer(name="topics", help="Make the Kafka topics.", no_args_is_help=True)


def _number(meaning: str, default: object, least: int = 1) -> typer.models.OptionInfo:
    return typer.Option(min=least, help=meaning, show_default=str(default))  # type: ignore[no-any-return]


@app.command()
@with_settings(*KAFKA)
def create(
    settings: Settings,
    partitions: Annotated[
        int | None, _number("The most workers that can share.", layout.PARTITIONS)
    ] = None,
    replicas: Annotated[
        int | None, _number("Copies of each record.", f"{layout.REPLICAS}, or one on each broker")
    ] = None,
    decision_days: Annotated[
        int | None,
        _number(
            "Retention of decisions: over the longest flight; 0 is for ever.",
            layout.DECISION_DAYS,
            0,
        ),
    ] = None,
    event_days: Annotated[
        int | None,
        _number("Retention of events and dead letters; 0 is for ever.", layout.EVENT_DAYS, 0),
    ] = None,
    config: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="A setting of all three; NAME= leaves it to Kafka."
        ),
    ] = None,
    alter: Annotated[
        bool, typer.Option("--alter", help="Change topics that exist. Added partitions move keys.")
    ] = False,
) -> None:
    """Make the impressions, decisions and dead-letter topics, or check those that exist."""
    from adalloc.broker import open_broker
    from adalloc.broker.options import pairs
    from adalloc.broker.provision import Wanted, provide
    from adalloc.broker.risks import topic_risks

    set_up_logs(settings)
    given = pairs("\n".join(config or ()), "--config")
    unmet = []
    with open_broker(settings) as broker:
        for topic in settings.topics:
            is_decisions = topic == settings.decisions_topic
            days = decision_days if is_decisions else event_days
            retention = {} if days is None else layout.retention_config(days, is_decisions)
            count = None if topic == settings.dead_topic else partitions
            outcome = provide(broker, topic, Wanted(count, replicas, retention | given), alter)
            say(f"{topic}: {outcome.summary}")
            unmet += [f"{topic} {each}" for each in outcome.unmet]
            for risk in topic_risks(broker, topic):
                complain(f"{topic}: {risk.found}")
    if unmet:
        raise AdallocError("\n".join(unmet))
