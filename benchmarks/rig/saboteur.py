"""The adalloc command line, in a process that signals itself at a chosen point of a batch.

It looks for a file named `orders` in its working folder, which holds a subject, a point and a
signal, such as `notices after_commit SIGKILL`. The first process to get there renames the file to
`obeyed-PID`, and carries the order out.
"""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

POINTS = ("before_commit", "after_commit", "mid_produce", "before_acknowledgement")
PROGRAM = (sys.executable, __file__)
WITHOUT_OFFSET_CHECK, WITHOUT_HOLD_CHECK = "--without-offset-check", "--without-hold-check"
WITHOUT_REPEAT_CHECK, WITHOUT_FACTS_LOOKUP = "--without-repeat-check", "--without-facts-lookup"
FACTS_POINTS = ("mid_write", "before_commit", "after_commit")
_ORDERS = Path("orders")


def order(folder, subject, point, number):
    """The subject is `events`, `notices`, `expiry` or `facts`."""
    draft = folder / "draft"
    draft.write_text(f"{subject} {point} {number.name}")
    draft.replace(folder / _ORDERS)


def receipt(process):
    """The file that is there once it has obeyed."""
    return process.log.parent / f"obeyed-{process.child.pid}"


def _signal_at(subject, point):
    with suppress(FileNotFoundError):
        *where, name = _ORDERS.read_text().split()
        return signal.Signals[name] if where == [subject, point] else None
    return None


def _pass(subject, point):
    if number := _signal_at(subject, point):
        with suppress(FileNotFoundError):
            _ORDERS.replace(f"obeyed-{os.getpid()}")
            os.kill(os.getpid(), number)


def _subject(commit):
    if commit.advances:
        return "events" if commit.draft else "notices"
    return "expiry" if commit.changes.marks else None


def _install():
    from adalloc.broker.publish import Publisher
    from adalloc.engine.outbox import Outbox
    from adalloc.ledger.redis.commit import RedisLedger

    commit, send = RedisLedger.commit, Publisher.send

    def committing(ledger, request):
        _pass(_subject(request), "before_commit")
        receipt = commit(ledger, request)
        if receipt.verdict == "committed":
            _pass(_subject(request), "after_commit")
        return receipt

    def sending(publisher, outbox, ids):
        subject = ("notices" if outbox.charges else "events") if ids else None
        if _signal_at(subject, "mid_produce"):
            whole = outbox.decisions, outbox.charges
            decisions, charges = (b"\n".join(each.splitlines()[::2]) for each in whole)
            send(publisher, Outbox(decisions, charges=charges), ids[::2])
            publisher.flush()
            _pass(subject, "mid_produce")
        send(publisher, outbox, ids)
        _pass(subject, "before_acknowledgement")

    RedisLedger.commit, Publisher.send = committing, sending


def _install_in_recorder(looks_up):
    from adalloc.reports.storage import Folder
    from adalloc.reports.writer import Writer

    keep, replace_manifest, kept = Folder.keep, Folder.replace_manifest, []

    def keeping(folder, name):
        if name.startswith("rollups/"):  # which follow the rows that they sum
            _pass("facts", "mid_write")
            kept.append(name)
        keep(folder, name)

    def replacing(folder, was, to):
        subject = "facts" if kept else None
        kept.clear()
        _pass(subject, "before_commit")
        is_replaced = replace_manifest(folder, was, to)
        _pass(subject, "after_commit")
        return is_replaced

    Folder.keep, Folder.replace_manifest = keeping, replacing
    if not looks_up:
        Writer.unrecorded = lambda writer, table, rows: rows


def _remove_from(commit, check):
    from hashlib import sha1

    from adalloc.ledger.redis import connection

    script = connection._script
    assert check in script(commit)[0]
    text = script(commit)[0].replace(check, "")
    unchecked = text, sha1(text.encode()).hexdigest()
    connection._script = lambda name: unchecked if name == commit else script(name)


_CHECKS = {
    WITHOUT_OFFSET_CHECK: ("commit", "return reply('fenced')"),
    WITHOUT_HOLD_CHECK: ("commit", "if clashes > 0 then return false end"),
    WITHOUT_REPEAT_CHECK: ("api_commit", "return {'repeated', answered}"),
}

if __name__ == "__main__":
    from adalloc.cli import main

    for flag in _CHECKS.keys() & sys.argv:
        sys.argv.remove(flag)
        _remove_from(*_CHECKS[flag])
    if without_lookup := WITHOUT_FACTS_LOOKUP in sys.argv:
        sys.argv.remove(WITHOUT_FACTS_LOOKUP)
    if "record" in sys.argv:
        _install_in_recorder(looks_up=not without_lookup)
    else:
        _install()
    main()
