"""`adalloc feed` and `schema`: publish logs as live traffic, or help a producer to."""

from enum import StrEnum
from importlib.resources import files
from itertools import chain, islice
from pathlib import Path
from typing import Annotated

import typer

from adalloc.cli.options import INPUT, KAFKA, LOGS, REDIS, with_settings
from adalloc.cli.terminal import complain, report_problems, say
from adalloc.errors import AdallocError
from adalloc.formats.files.problems import Problems
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings

_ONE_PARTITION = (
    "made the topic {} with one partition, so only one worker can serve it. For more, run "
    "`adalloc topics create --partitions 4 --alter`"
)


@with_settings(*KAFKA, *REDIS, *INPUT, *LOGS, "max_hours_ahead")
def feed(
    settings: Settings,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Logs, or - for stdin.")],
    rate: Annotated[
        float | None, typer.Option(min=0.001, help="Records a second; by default, all at once.")
    ] = None,
) -> None:
    """Publish logs to the impressions topic, keyed by user or else by id.

    It warns of events that workers will refuse as late or future. Redis is optional: it is only
    read, for the stream's clock.
    """
    from adalloc.broker import open_broker
    from adalloc.daemon import feed as feeding
    from adalloc.daemon.feed_check import FeedCheck
    from adalloc.formats.files.logs import read_records

    set_up_logs(settings)
    problems, sent, topic = Problems(), 0, settings.impressions_topic
    records = read_records(files, problems=problems, settings=settings)
    try:
        with open_broker(settings) as broker:
            first = list(islice(records, 1))  # a log that cannot be read changes nothing
            if broker.ensure_topics([topic]):
                complain(_ONE_PARTITION.format(topic))
            check = FeedCheck(broker)
            checked = check.watching(chain(first, records), complain)
            for acknowledged in feeding.feed(broker, checked, rate):
                sent = acknowledged
    except AdallocError as error:
        raise AdallocError(
            f"{error} ({sent:,} records were sent)" if sent else str(error)
        ) from None
    finally:
        report_problems(problems)
    say(f"Sent {sent:,} records to {topic}.")
    for reason, count in check.refused.items():
        complain(f"workers will refuse about {count:,} of them as {reason}")


class Language(StrEnum):
    AVRO = "avro"
    PROTOBUF = "protobuf"
    JSON = "json"


_FILES = {
    Language.AVRO: "event.avsc",
    Language.PROTOBUF: "event.proto",
    Language.JSON: "event.schema.json",
}


def schema(
    language: Annotated[
        Language, typer.Argument(case_sensitive=False, help="Which schema to print.")
    ],
) -> None:
    """Print the event's schema in Avro, Protobuf or JSON Schema."""
    print(
        (files("adalloc.formats.codecs") / "schemas" / _FILES[language]).read_text("utf-8"), end=""
    )
