"""The files that `adalloc replay` writes."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from adalloc.errors import InputError
from adalloc.formats.files.output import replacing
from adalloc.settings import Settings

if TYPE_CHECKING:
    from adalloc.model.campaign import Campaign
    from adalloc.replay.compare import Watcher
    from adalloc.replay.report.scenario import Scenario


class Outputs:
    """All are opened at once, so that a bad path is found before a long replay and not after.

    None takes its place until the stack is closed without an error.
    """

    def __init__(self, stack: ExitStack, inputs: Sequence[Path]) -> None:
        self._stack, self._inputs = stack, inputs
        self._taken: set[Path] = set()

    def open(self, path: Path) -> BinaryIO:
        if path.resolve() in self._taken:
            raise InputError(f"{path} is named for two outputs: give each a file of its own")
        self._taken.add(path.resolve())
        return self._stack.enter_context(replacing(path, self._inputs))

    def decision_writer(
        self, path: Path, allocators: Sequence[str], campaigns: Sequence["Campaign"]
    ) -> "Watcher":
        """The first allocator's go to the path, and the others' beside it, under their names."""
        from adalloc.engine.encode import DecisionEncoder
        from adalloc.model.catalog import Catalog

        files = [self.open(path)]
        for spec in allocators[1:]:
            name = re.sub(r"[^\w.-]", "_", spec)
            files.append(self.open(path.with_name(f"{path.stem}.{name}{path.suffix}")))
        encoder = DecisionEncoder(Catalog(campaigns))
        return lambda place, _, part, outcome: files[place].writelines(
            [encoder.lines(part.arrivals.ids, outcome)]
        )

    def fact_writers(
        self, place: str, bookings: Sequence[Sequence["Campaign"]], settings: Settings
    ) -> dict[int, "Watcher"]:
        """By scenario. A what-if's facts go in a folder of that name, within the place."""
        places = place, f"{place.rstrip('/')}/what-if"
        return {
            at: self._stack.enter_context(_writing_facts(places[at], campaigns, settings))
            for at, campaigns in enumerate(bookings)
        }


@contextmanager
def _writing_facts(
    place: str, campaigns: Sequence["Campaign"], settings: Settings
) -> Iterator["Watcher"]:
    from adalloc.model.catalog import Catalog
    from adalloc.replay.facts import ReplayFacts
    from adalloc.reports.storage import open_storage
    from adalloc.reports.writer import Writer

    with open_storage(place, settings) as storage, closing(Writer(storage, None)) as writer:
        facts = ReplayFacts(writer, Catalog(campaigns), settings)
        yield facts.watch
        facts.finish()


def write_csv(file: BinaryIO, scenarios: Sequence["Scenario"]) -> None:
    from adalloc.replay.report.campaign_csv import campaign_csv

    file.write(campaign_csv(scenarios))


def write_report(
    file: BinaryIO, scenarios: Sequence["Scenario"], logs: Sequence[Path], notes: Sequence[str]
) -> None:
    from adalloc.replay.report.page import report_html

    names = ["standard input" if str(path) == "-" else path.name for path in logs]
    file.write(report_html(scenarios, names, notes))
