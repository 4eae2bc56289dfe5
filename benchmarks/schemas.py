"""How many records of each format one core decodes. Run it as `python -m benchmarks.schemas`."""

import json
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

from tests.support.registry import LoopbackRegistry, compile_proto, decode, shipped

BATCH, ROUNDS = 5000, 5


def main() -> None:
    bids = {f"campaign-{at}": (at + 1) / 1000 for at in range(5)}
    events = [
        {"id": f"e{at}", "ts": datetime.fromtimestamp(1_772_612_100 + at, UTC), "bids": bids}
        for at in range(BATCH)
    ]
    plain = [json.dumps(each | {"ts": each["ts"].timestamp()}).encode() for each in events]
    with LoopbackRegistry() as registry, tempfile.TemporaryDirectory() as folder:
        message = compile_proto(Path(folder), "event", shipped("event.proto")).Event
        frame = registry.register("json", schemaType="JSON", schema=shipped("event.schema.json"))
        batches = {
            "Avro": map(registry.writer("avro", shipped("event.avsc")), events),
            "Protobuf": map(registry.writer("protobuf", message), (message(**e) for e in events)),
            "JSON Schema": (frame + each for each in plain),
        }
        for name, batch in batches.items():
            codec, records, seconds = registry.codec(), list(batch), []
            for _ in range(ROUNDS):
                started = time.process_time()
                arrivals, _ = decode(codec, *records)
                seconds.append(time.process_time() - started)
                assert len(arrivals) == BATCH
            print(f"{name}: {BATCH / min(seconds):,.0f} records a CPU second")


if __name__ == "__main__":
    main()
