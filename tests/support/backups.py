"""Take a deployment's Redis back in time."""

from adalloc.ledger.redis.ledger import read_whole


def backup(site):
    with site.store.redis() as client:
        return {key: client.dump(key) for key in client.scan_iter(f"{site.store.prefix}*")}


def restore(site, dumps):
    with site.store.redis() as client, client.pipeline() as writes:
        writes.delete(*backup(site))
        for key, dump in dumps.items():
            writes.restore(key, 0, dump)
        writes.execute()


def tables(site):
    held = read_whole(site.store)[0].ledger.tables
    return {name: [row for row in table.tolist() if any(row)] for name, table in held.items()}
