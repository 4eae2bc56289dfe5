"""The adalloc command line, in a process that signals itself at a chosen point of a batch.

It looks for a file named `orders-PID` in its working folder, which holds a point and a signal,
such as `after_commit SIGKILL`. The file is removed when the order is carried out.
"""

import os
import signal
import sys
from pathlib import Path

POINTS = ("before_commit", "after_commit", "mid_produce", "before_acknowledgement")
PROGRAM = (sys.executable, __file__)
WITHOUT_OFFSET_CHECK = "--without-offset-check"


def order(process, point, number):
    """Returns the file, which is gone once it has happened."""
    path = process.log.parent / f"orders-{process.child.pid}"
    path.with_suffix(".new").write_text(f"{point} {number.name}")
    return path.with_suffix(".new").replace(path)


def _orders():
    path = Path(f"orders-{os.getpid()}")
    return path, path.read_text().split() if path.exists() else (None, None)


def _pass(point):
    path, (wanted, name) = _orders()
    if wanted == point:
        path.unlink()
        os.kill(os.getpid(), signal.Signals[name])


def _install():
    from adalloc.daemon.publish import Publisher
    from adalloc.store.commit import RedisLedger

    commit, send = RedisLedger.commit, Publisher.send

    def committing(ledger, request):
        if request.advances:
            _pass("before_commit")
        receipt = commit(ledger, request)
        if request.advances and receipt.verdict == "committed":
            _pass("after_commit")
        return receipt

    def sending(publisher, outbox, ids):
        if ids and _orders()[1][0] == "mid_produce":
            half = b"\n".join(outbox.decisions.splitlines()[::2])
            send(publisher, type(outbox)(half), ids[::2])
            publisher.flush()
            _pass("mid_produce")
        send(publisher, outbox, ids)
        if ids:
            _pass("before_acknowledgement")

    RedisLedger.commit, Publisher.send = committing, sending


def _remove_offset_check():
    from hashlib import sha1

    from adalloc.store import connection

    script, check = connection._script, "return reply('fenced')"
    assert check in script("commit")[0]
    text = script("commit")[0].replace(check, "")
    unchecked = text, sha1(text.encode()).hexdigest()
    connection._script = lambda name: unchecked if name == "commit" else script(name)


if __name__ == "__main__":
    from adalloc.cli import main

    if WITHOUT_OFFSET_CHECK in sys.argv:
        sys.argv.remove(WITHOUT_OFFSET_CHECK)
        _remove_offset_check()
    _install()
    main()
