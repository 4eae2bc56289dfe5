"""The tally of a log's bad lines, so that none is dropped silently."""

from collections.abc import Callable

_EXAMPLES_KEPT = 20


class Problems:
    """Counts every problem and keeps the first few, each as "file:line: cause".

    `listener` hears all of them, in that form, as they are found.
    """

    def __init__(self, listener: Callable[[str], None] | None = None) -> None:
        self.count = 0
        self.examples: list[str] = []
        self._listener = listener

    def add(self, file: str, line: int, cause: str) -> None:
        problem = f"{file}:{line}: {cause}"
        self.count += 1
        if len(self.examples) < _EXAMPLES_KEPT:
            self.examples.append(problem)
        if self._listener:
            self._listener(problem)
