"""`adalloc export`: live traffic as a log that can be replayed."""

import gzip
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, BinaryIO, Literal, cast

import typer

from adalloc.cli.options import INPUT, KAFKA, with_settings
from adalloc.cli.terminal import complain
from adalloc.errors import InputError
from adalloc.formats.files.output import replacing
from adalloc.model.periods import BEGINNING, FOREVER
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings

_OTHER_FORMATS = {".csv", ".tsv", ".parquet", ".xlsx", ".zip", ".bz2", ".xz"}


@with_settings(*KAFKA, *INPUT, "api_topic")
def export(
    settings: Settings,
    file: Annotated[
        Path | None, typer.Argument(help="May end in .gz or .zst. By default, standard output.")
    ] = None,
    since: Annotated[
        str | None,
        typer.Option("--from", metavar="TIME", help="A UTC date, RFC 3339 or Unix time."),
    ] = None,
    until: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="The first time to leave out.")
    ] = None,
    only: Annotated[
        Literal["topic", "api"] | None,
        typer.Option(help="Only the impressions topic's events, or only those of `adalloc api`."),
    ] = None,
) -> None:
    """Write a range of the impressions topic as a log, in order of event time."""
    from adalloc.broker import open_broker
    from adalloc.daemon import export as exporting

    start = BEGINNING if since is None else _instant("--from", since)
    end = FOREVER if until is None else _instant("--to", until)
    if end <= start:
        raise InputError("--to must be later than --from; for one day, give the next day's date")
    set_up_logs(settings)
    with _opened(file) as output, open_broker(settings) as broker:
        done = exporting.export(broker, start, end, output, only)
    complain(f"exported {done.records:,} records; {done.outside:,} are outside the range")
    if done.outcomes:
        complain(f"{done.outcomes:,} of them have the outcome of their notices")
    if done.charges_unread:
        complain(f"no event was given an outcome, if any has one: {done.charges_unread}")
    if done.invalid:
        complain(
            f"skipped {done.invalid:,} invalid records of the topic, as at {done.first_invalid}"
        )
    if done.lacks_api:
        complain("the API's events are in the events format: export them apart, with --only api")
    if done.is_api_hidden:
        topic = settings.api_events_topic
        complain(f"this user may not read {topic}, so any events of the API are left out")
    if done.cut_short:
        partitions = ", ".join(done.cut_short)
        complain(f"retention may have deleted the start of the range from partitions {partitions}")


def _instant(flag: str, text: str) -> int:
    """Read a time in any form that an event's `ts` may have, and return Unix milliseconds."""
    import msgspec

    from adalloc.formats.codecs import make_codec

    arrivals, _ = make_codec().decode([msgspec.json.encode({"id": flag, "ts": ascii(text)[1:-1]})])
    if not arrivals:
        forms = "2026-03-04, 2026-03-04T08:15:00+01:00 or Unix time"
        raise InputError(f"{flag} {text!r} is not a time: write {forms}")
    return int(arrivals.time[0])


@contextmanager
def _opened(file: Path | None) -> Iterator[BinaryIO]:
    if file is None or str(file) == "-":
        yield sys.stdout.buffer
        return
    suffixes = [each.lower() for each in file.suffixes]
    if _OTHER_FORMATS.intersection(suffixes):
        raise InputError(f"{file}: export writes .jsonl, .jsonl.gz or .jsonl.zst")
    with replacing(file) as plain:
        if suffixes[-1:] == [".gz"]:
            with gzip.GzipFile("", "wb", compresslevel=6, fileobj=plain, mtime=0) as packed:
                yield cast(BinaryIO, packed)
        elif suffixes[-1:] == [".zst"]:
            import zstandard

            with zstandard.ZstdCompressor().stream_writer(plain, closefd=False) as stream:
                yield stream
        else:
            yield plain
