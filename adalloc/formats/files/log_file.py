"""One file of a log, as JSON records with their times."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from adalloc.formats.codecs import make_codec
from adalloc.formats.files.disorder import Disorder, line_times
from adalloc.formats.files.formats import chunks_of
from adalloc.formats.files.headers import Reading
from adalloc.formats.files.lines import Lines
from adalloc.formats.files.parts import Part
from adalloc.formats.files.problems import Problems
from adalloc.formats.files.spool import Timed
from adalloc.formats.files.streams import InputFile, peek
from adalloc.model.arrays import Flags, Ints
from adalloc.model.arrivals import Arrivals
from adalloc.settings import Settings
from adalloc.settings.files import field_given_by, mapping_in

_NO_TIME = -1


class LogFile:
    """Raises InputError at once if there is no such file."""

    def __init__(
        self,
        part: Part,
        settings: Settings,
        problems: Problems,
        progress: Callable[[int], None] | None,
        is_replay: bool,
        is_short: bool,
    ) -> None:
        self._source = source = InputFile(part.path, progress, prompt=not is_replay)
        self.seekable = source.seekable
        self._codec = make_codec(settings.input_format, settings.currency)
        self._codec.expects_few = is_short
        self._is_requests = not self._codec.is_one_event_a_record
        reject = partial(problems.add, source.name)
        stated = mapping_in(settings.fields).items()
        mapping = {field_given_by(ours): theirs for ours, theirs in stated}
        self._reading = Reading(source.name, part.partition, mapping, settings, is_replay, reject)
        self._latest = _NO_TIME

    def records(self) -> Iterator[list[bytes]]:
        """Valid or not."""
        for chunk in self._chunks():
            if records := [record for record in chunk.records if not record.isspace()]:
                yield records

    def timed_records(self) -> Iterator[Timed]:
        """Valid or not. One that states no time is as late as the one before it."""
        for records in self.records():
            arrivals, _ = self._codec.decode(records)
            time = np.full(len(records), _NO_TIME)
            time[arrivals.record] = arrivals.time
            yield Timed(records, self._filled(time, time != _NO_TIME, lambda: _NO_TIME))

    def survey(self) -> Disorder | None:
        """Judge the order from the times alone, if that is cheaper than keeping a copy to serve.

        It is for a long file of JSON Lines whose events state their times in an ordinary way.
        """
        is_told = self._reading.mapping or self._reading.settings.time_format
        if not self.seekable or self._is_requests or self._codec.expects_few or is_told:
            return None
        disorder, (head, blocks) = Disorder(), peek(self._source.blocks(), bool)
        if self._source.unpacks_slowly or not (head.startswith(b"{") and b"\n" in head):
            return None
        for stated in line_times(blocks):
            if stated is None:
                return None
            disorder.add(stated)
        return disorder if disorder.count else None

    def events(self) -> Iterator[Arrivals]:
        """Read a file that has been surveyed. Bad lines are reported."""
        return (arrivals for _, arrivals in self._decoded())

    def valid_records(self) -> Iterator[Timed]:
        """The others are reported."""
        for records, arrivals in self._decoded():
            kept, time = arrivals.record, arrivals.time
            if self._is_requests:
                stated = np.array([event.ts is not None for event in arrivals.events])
                time = self._filled(time, stated, self._own_time)
            first = np.diff(kept, prepend=-1) > 0  # of a record's events
            kept, time = kept[first], time[first]
            timed = [records[at] for at in kept.tolist()] if len(kept) < len(records) else records
            yield Timed(timed, time)

    def arrivals(self, timed: Timed) -> Arrivals:
        """The events of valid records, from this file or another of the same format."""
        return self._codec.decode(timed.records, lambda index: int(timed.time[index]))[0]

    def _decoded(self) -> Iterator[tuple[list[bytes], Arrivals]]:
        for records, lines in self._chunks():
            # A request with no time is let through at 0, and given a better one later.
            arrivals, invalid = self._codec.decode(
                records, lambda _: 0 if self._is_requests else None
            )
            for index, reason in invalid:
                if not records[index].isspace():
                    self._reading.reject(lines[index], reason)
            if arrivals:
                yield records, arrivals

    def _chunks(self) -> Iterator[Lines]:
        return chunks_of(self._source, self._reading, self._is_requests)

    def _filled(self, time: Ints, stated: Flags, last_resort: Callable[[], int]) -> Ints:
        if self._latest == _NO_TIME:  # the file's own time would be later than any that is stated
            self._latest = int(time[stated][0]) if stated.any() else last_resort()
        filled: Ints = np.append(self._latest, time[stated])[stated.cumsum()]
        self._latest = int(filled[-1])
        return filled

    def _own_time(self) -> int:
        return int(1000 * (self._source.path.stat().st_mtime if self.seekable else time.time()))
