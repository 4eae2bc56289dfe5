"""`adalloc doctor`: what is wrong with a deployment, and how to mend it."""

from adalloc.cli.options import INPUT, KAFKA, REDIS, AsJson, with_settings
from adalloc.cli.terminal import print_json, say
from adalloc.errors import AdallocError
from adalloc.monitor.logs import set_up_logs
from adalloc.settings import Settings
from adalloc.text import printable


@with_settings(*REDIS, *KAFKA, *INPUT, "allocator", "max_invalid_share")
def doctor(settings: Settings, as_json: AsJson = False) -> None:
    """Check the servers, topics, campaigns, plan and ledger. It fails if it finds a fault."""
    from adalloc.daemon.doctor import examine

    set_up_logs(settings)
    findings = examine(settings)
    faulty = dict.fromkeys(each.check for each in findings if each.level == "fault")
    if as_json:
        print_json({"ok": not faulty, "findings": findings})
    else:
        for each in findings:
            say(f"{each.level:8} {each.check:12} {printable(each.found)}")
            if each.remedy:
                say(f"{'':21} To mend it, {printable(each.remedy)}.")
    if faulty:
        raise AdallocError(f"faults found in: {', '.join(faulty)}")
