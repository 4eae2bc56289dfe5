"""adalloc's command, with loops that are compiled through Numba's documented interfaces.

    python public_numba.py ARGUMENT ...

It shows what `adalloc/compiled.py` saves. Its cache goes stale, so give it a new NUMBA_CACHE_DIR.
"""

import sys
from functools import partial, wraps
from types import SimpleNamespace

from numba import njit
from numba.extending import overload


def loop(function, in_place):
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    options |= {"forceinline": in_place, "_nrt": not in_place}
    for_python = njit(cache=True, **options)(function)

    @wraps(function)
    def entry(*arguments, **named):
        return for_python(*arguments, **named)

    for_loops = overload(entry, jit_options=options | {"no_cpython_wrapper": True}, strict=False)
    for_loops(lambda *arguments, **named: function)
    return entry


if __name__ == "__main__":
    sys.path.pop(0)  # the rig's modules must not hide others
    sys.modules["adalloc.compiled"] = SimpleNamespace(
        compiled=partial(loop, in_place=False), compiled_in_place=partial(loop, in_place=True)
    )
    from adalloc.cli import main

    main()
