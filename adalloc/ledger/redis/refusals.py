"""Redis's errors, as what is wrong and what to do."""

import redis
from redis.exceptions import AskError, MovedError, NoPermissionError, TryAgainError

from adalloc.errors import AdallocError, UnavailableError

# By words of the reply: a script wraps the error's code in a way that depends on the version.
_REFUSED_WRITES = {
    "read only replica": (
        "is a read-only replica (READONLY)",
        "wait for the failover to end, or point ADALLOC_REDIS_URL at the primary or its Sentinels",
    ),
    "'maxmemory'": ("is full and refuses writes (OOM)", "raise maxmemory"),
    "MISCONF": (
        "cannot save to its disk and refuses writes (MISCONF)",
        "free or mend the disk; Redis's log has the cause",
    ),
    "NOREPLICAS": (
        "has fewer replicas than min-replicas-to-write and refuses writes (NOREPLICAS)",
        "bring a replica back",
    ),
}
FINISH_MIGRATION = "wait for the migration to end; if it was cut short, run redis-cli --cluster fix"


class RefusedError(UnavailableError):
    """Redis answers, but is in no state to keep the ledger."""

    def __init__(self, found: str, remedy: str) -> None:
        super().__init__(f"{found}: {remedy}")
        self.found, self.remedy = found, remedy


def explain(error: redis.RedisError, address: str) -> AdallocError:
    if isinstance(error, redis.AuthenticationError | NoPermissionError):
        return AdallocError(f"Redis at {address} refused this user: {error}")
    if isinstance(error, MovedError):
        return UnavailableError(f"the ledger has moved from {address} to {error.host}:{error.port}")
    if isinstance(error, AskError | TryAgainError):
        found = f"Redis at {address} is moving the ledger's hash slot to another node"
        return RefusedError(found, FINISH_MIGRATION)
    for words, (state, remedy) in _REFUSED_WRITES.items():
        if words in str(error):
            return RefusedError(f"Redis at {address} {state}", remedy)
    return UnavailableError(f"cannot use Redis at {address}: {error}")
