"""`adalloc api`: decisions over HTTP, through the same core and ledger as the Kafka workers.

Only this package needs the `api` extra.
"""
