"""The errors that adalloc expects, each with a message written for the person who must act."""


class AdallocError(Exception):
    """Something the user can mend. The command line prints it without a traceback."""


class InputError(AdallocError):
    """A file, row or setting is wrong. The message names the place and the cause."""


class FieldErrors(InputError):
    """Also gives each cause with the name of its field, if it has one, for a form to show there."""

    def __init__(self, message: str, causes: list[tuple[str | None, str]]) -> None:
        super().__init__(message)
        self.causes = causes

    @classmethod
    def of(cls, field: str, cause: str) -> "FieldErrors":
        return cls(f"{field}: {cause}", [(field, cause)])


class NotFoundError(InputError):
    """There is no record with that id."""


class ConflictError(InputError):
    """An edit does not go with what is stored. The message says what to do first."""


class ForbiddenError(InputError):
    """The user's role does not allow it."""


class HaltedError(AdallocError):
    """Serving on could charge wrongly. The message names the command that mends it."""


class UnavailableError(AdallocError):
    """Kafka, Redis or the schema registry did not answer. Trying again later may succeed."""
