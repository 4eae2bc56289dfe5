"""`adalloc topics`: make the topics."""

from contextlib import closing
from typing import Annotated

import typer

from adalloc.broker import layout
from adalloc.cli.options import KAFKA, REDIS, with_settings
from adalloc.cli.terminal import complain, say
from adalloc.errors import AdallocError
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings

app = typer.Typer(name="topics", help="Make the Kafka topics.", no_args_is_help=True)


def _number(meaning: str, default: object, least: int = 1) -> typer.models.OptionInfo:
    return typer.Option(min=least, help=meaning, show_default=str(default))  # type: ignore[no-any-return]


@app.command()
@with_settings(*KAFKA, *REDIS)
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
            "Retention of decisions and charges: over the longest flight; 0 is for ever.",
            layout.DECISION_DAYS,
            0,
        ),
    ] = None,
    event_days: Annotated[
        int | None,
        _number("Retention of the other topics; 0 is for ever.", layout.EVENT_DAYS, 0),
    ] = None,
    config: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="A setting of every topic; NAME= leaves it to Kafka."
        ),
    ] = None,
    alter: Annotated[
        bool, typer.Option("--alter", help="Change topics that exist. Added partitions move keys.")
    ] = False,
    billing: Annotated[
        bool | None,
        typer.Option(help="Notices and charges too.", show_default="if a campaign needs them"),
    ] = None,
) -> None:
    """Make the topics that workers need, or check those that exist."""
    from adalloc.broker import open_broker
    from adalloc.broker.base import BrokerError
    from adalloc.broker.options import pairs
    from adalloc.broker.provision import Wanted, provide, topic_risks

    set_up_logs(settings)
    given = pairs("\n".join(config or ()), "--config")
    unmet = []
    with open_broker(settings) as broker:
        billing = _bills_on_notices(settings) if billing is None else billing
        for topic in settings.all_topics if billing else settings.topics:
            is_source = layout.is_ledger_source(settings, topic)
            days = decision_days if is_source else event_days
            retention = {} if days is None else layout.retention_config(days, is_source)
            count = None if topic == settings.dead_topic else partitions
            outcome = provide(broker, topic, Wanted(count, replicas, retention | given), alter)
            say(f"{topic}: {outcome.summary}")
            unmet += [f"{topic} {each}" for each in outcome.unmet]
            for risk in topic_risks(broker, topic):
                complain(f"{topic}: {risk.found}")
        # It is small and kept for ever, so it takes only the replicas, and settings left to Kafka.
        wanted = Wanted(None, replicas, {name: "" for name, value in given.items() if not value})
        topic = settings.changes_topic_name
        try:
            say(f"{topic}: {provide(broker, topic, wanted, alter).summary}")
        except BrokerError as error:  # rights that were granted for an older release lack it
            complain(f"{topic} was not made, so edits will wait in Redis: {error}")
    if unmet:
        raise AdallocError("\n".join(unmet))


def _bills_on_notices(settings: Settings) -> bool:
    """Ask Redis whether any campaign is billed on notices. There may be no Redis yet."""
    from adalloc.ledger.redis.connection import Store
    from adalloc.ledger.redis.holds import bills_on_notices

    try:
        with closing(Store(settings)) as store:
            return bills_on_notices(store)
    except AdallocError as error:
        complain(f"the campaigns are unknown, so add --billing if any needs notices: {error}")
        return False
