"""Fuzz the compiled parser against the JSON library. It needs `pip install atheris`.

    NUMBA_DISABLE_JIT=1 python benchmarks/fuzz_plain.py CORPUS -max_total_time=300
    python benchmarks/fuzz_plain.py CORPUS -runs=200000

The first runs the parser as Python, so that its coverage guides the search. The second tries what
that found, and more, on the machine code. Keep any finding in tests/formats/codecs/test_plain.py.
"""

import sys
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1]))

from numba import config

with atheris.instrument_imports(
    include=["adalloc.formats.codecs"] if config.DISABLE_JIT else ["tests"]
):
    from tests.support.plain import SAMPLES, plain_among


def one_input(data):
    """Twice, so that what one record leaves behind would show in the next."""
    plain_among(data, SAMPLES[3], data)


if __name__ == "__main__":
    (corpus := Path(sys.argv[1])).mkdir(exist_ok=True)
    for at, sample in enumerate(SAMPLES):
        (corpus / f"sample-{at}").write_bytes(sample)
    atheris.Setup([*sys.argv, "-max_len=400"], one_input)
    atheris.Fuzz()
