"""Run the command line as a user would, but in this process, which is much quicker."""

import io
import json
import logging
import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest import mock

from adalloc.cli import main


class Done(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def adalloc(*arguments, environment=None, stdin=b""):
    """An exception that would reach the user as a traceback is raised here too."""
    if environment is None:
        environment = {k: v for k, v in os.environ.items() if not k.startswith("ADALLOC_")}
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    status = 0
    with (
        mock.patch.dict(os.environ, environment, clear=True),
        mock.patch.object(sys, "argv", ["adalloc", *map(str, arguments)]),
        mock.patch.object(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(stdin)))),
        mock.patch.object(logging.root, "handlers", []),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as ended:
            status = ended.code or 0
    return Done(status, out.buffer.getvalue().decode(), err.buffer.getvalue().decode())
