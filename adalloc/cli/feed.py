"""`adalloc feed`: logs as live traffic."""

from pathlib import Path
from typing import Annotated

import typer

from adalloc.cli.options import KAFKA, LOGS, with_settings
from adalloc.cli.terminal import report_problems, say
from adalloc.errors import AdallocError
from adalloc.files.problems import Problems
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings


@with_settings(*KAFKA, *LOGS)
def feed(
    settings: Settings,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Logs, or - for stdin.")],
    rate: Annotated[
        float | None, typer.Option(min=0.001, help="Records a second; by default, all at once.")
    ] = None,
) -> None:
    """Publish logs to the impressions topic, keyed by user or else by id."""
    from adalloc.broker import open_broker
    from adalloc.daemon import feed as feeding
    from adalloc.files.logs import read_records

    set_up_logs(settings)
    problems, sent = Problems(), 0
    records = read_records(files, problems=problems, settings=settings)
    try:
        with open_broker(settings) as broker:
            for acknowledged in feeding.feed(broker, records, rate):
                sent = acknowledged
    except AdallocError as error:
        raise AdallocError(
            f"{error} ({sent:,} records were sent)" if sent else str(error)
        ) from None
    finally:
        report_problems(problems)
    say(f"Sent {sent:,} records to {settings.impressions_topic}.")
