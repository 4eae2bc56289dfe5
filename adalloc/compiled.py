"""Numba decorators that keep type annotations, compile quickly and cache machine code between runs.

Left to itself, Numba gives every function two wrappers, optimises it and makes its machine code,
and then does that again inside each caller. Here a function that another one calls is only
translated, and all the rest is done once, for the loop that Python calls.

What is left of the wait is mostly NumPy: inside a loop, `np.diff`, `np.unique`, `np.outer` or an
assignment to a slice takes seconds to compile, and even `np.zeros` a fifth of one. Call those
before the loop.
"""

import logging
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import EnumType
from functools import cache
from hashlib import blake2b
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from numba import config, types
from numba.core import compiler, event
from numba.core.caching import IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import CPUDispatcher
from numba.core.typing import make_concrete_template

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)

_LONGEST_WAIT_SECONDS = 60


def compiled(function: Function) -> Function:
    """Compile a loop over arrays. Division by zero gives inf or NaN, as in NumPy."""
    return function if config.DISABLE_JIT else cast(Function, _Loop(function, in_place=False))


def compiled_in_place(function: Function) -> Function:
    """Compile a loop that allocates and returns no arrays, and so needs no reference counts.

    Counting references to every array in a tuple, on each call, costs more than a decision.
    """
    return function if config.DISABLE_JIT else cast(Function, _Loop(function, in_place=True))


class _Loop(CPUDispatcher):  # type: ignore[misc]
    """What `numba.njit` returns, but for how other compiled functions call it."""

    def __init__(self, function: Callable[..., Any], in_place: bool) -> None:
        options = {"nopython": True, "nogil": True, "error_model": "numpy", "_nrt": not in_place}
        super().__init__(function, {}, options | {"no_cfunc_wrapper": True})
        self._is_inlined = in_place
        self._translations: dict[tuple[Any, ...], Any] = {}  # signatures, by types of arguments
        with suppress(RuntimeError):  # neither the package's folder nor the user's can be written
            self.enable_caching()

    def compile(self, sig: Any) -> Any:
        """Of processes that start together, one compiles a loop and the others read its result."""
        folder, name = self.stats.cache_path, f"{self.py_func.__module__}.{self.py_func.__name__}"
        if folder:
            self._cache._cache_file = IndexDataCacheFile(folder, f"{name}-{_digest(self)}", None)
        with _turn(folder, name):
            return super().compile(sig)

    def get_call_template(self, args: Any, kws: Any) -> tuple[Any, ...]:
        pysig, args = self.fold_argument_types(args, kws)
        args = tuple(map(types.unliteral, args))  # or each constant would get a version of its own
        if args not in self._translations:
            self._translations[args] = self._translate(args)
        name = self.py_func.__name__
        return make_concrete_template(name, name, [self._translations[args]]), pysig, args, {}

    def get_overload(self, args: Any) -> Any:
        """The key under which a caller finds the translation."""
        return self, tuple(args)

    def _translate(self, args: tuple[Any, ...]) -> Any:
        flags = self.targetdescr.options.parse_as_flags(compiler.Flags(), self.targetoptions)
        flags.no_compile = flags.no_cpython_wrapper = True
        flags.forceinline = self._is_inlined
        code = _OnlyLinked(self.targetctx.codegen(), self.py_func.__qualname__)
        contexts = self.typingctx, self.targetctx
        result = compiler.compile_extra(*contexts, self.py_func, args, None, flags, {}, code)
        self.targetctx.insert_user_function((self, args), result.fndesc, [code])
        return result.signature


@cache
def _digest(loop: _Loop) -> str:
    """Names a loop's cache after all that goes into it. Numba alone would notice an edit of the
    loop's own file, but not of the loops, constants and tuples that it takes from others."""
    function = loop.py_func
    names = _names_in(function.__code__)
    used = *function.__annotations__.values(), *map(function.__globals__.get, names)
    parts = function.__code__, function.__defaults__, loop._is_inlined, *used
    return blake2b(_describe(parts, names, loop).encode(), digest_size=8).hexdigest()


def _names_in(code: CodeType) -> dict[str, None]:
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return dict.fromkeys([*code.co_names, *(name for each in inner for name in _names_in(each))])


def _describe(value: Any, names: Collection[str], caller: _Loop | None = None) -> str:
    """The same in every process. Of a module, only the attributes with these names count."""
    match value:
        case _Loop():
            return "" if value is caller else _digest(value)
        case CodeType():
            return _describe((value.co_code, value.co_consts, value.co_names), names)
        case tuple():
            return f"({','.join(_describe(each, names, caller) for each in value)})"
        case ModuleType() if value.__name__.startswith("adalloc."):
            return _describe(tuple(map(vars(value).get, names)), names)
        case EnumType():
            return repr(list(value.__members__.items()))
        case type() if hasattr(value, "_fields"):
            fields = tuple(getattr(value, "__annotations__", {}).items())
            return f"{value.__module__}.{value.__name__}{_describe(fields, ())}"
        case np.ndarray():
            return repr((value.dtype, value.tolist()))
        case int() | float() | str() | bytes() | slice() | np.generic():
            return repr(value)
    return ""


@contextmanager
def _turn(folder: str | None, name: str) -> Iterator[None]:
    """A lock between processes. It only saves work, so a wait that fails or lasts is given up."""
    with ExitStack() as stack:
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        with suppress(OSError, ImportError):
            import fcntl  # Windows has none

            lock = folder and stack.enter_context(Path(folder, f"{name}.lock").open("a"))
            while lock and time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.05)
        yield


class _OnlyLinked(JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that is optimised, and becomes machine code, only as part of its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba calls it only for what is not in the cache."""

    def on_start(self, started: Any) -> None:
        if isinstance(loop := started.data["dispatcher"], _Loop):
            _announce_once(is_kept=loop.stats.cache_path is not None)

    def on_end(self, ended: Any) -> None:
        pass


@cache
def _announce_once(is_kept: bool) -> None:
    if is_kept:
        log.info("compiling for this machine, which later runs will not have to wait for")
    else:
        log.info("compiling, as every run will until NUMBA_CACHE_DIR names a folder it can write")


event.register("numba:compile", _Announcer())
