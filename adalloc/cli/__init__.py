"""The command line. Commands import what they need when they run, so that --help is quick."""

import logging
import os
import sys

from adalloc.errors import AdallocError


def main() -> None:
    # The solver's vectors are short, and threads that wait for work take a core from serving.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Once glibc has freed a block this large, it keeps freed memory for the next batch. Otherwise
    # it hands every large array back, and the system has to clear new pages for the next.
    bytes(30 << 20)
    from adalloc.cli.app import app
    from adalloc.cli.terminal import StderrHandler, complain

    logging.basicConfig(
        format="%(message)s", handlers=[StderrHandler()]
    )  # a service sets up its own
    if sys.stderr.isatty():
        logging.getLogger("adalloc.compiled").setLevel(logging.INFO)
    try:
        app(prog_name="adalloc")
    except AdallocError as error:
        complain(str(error))
        sys.exit(1)
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        sys.exit(1)
