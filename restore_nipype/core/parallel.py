"""Compiled kernels and the threads that run them.

Numba's own parallel layers are not all safe under the fork of Nipype's MultiProc, so kernels release the
GIL and run on a plain thread pool.
"""

import gc
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite.binding import Linkage
from numba.core.compiler import Compiler
from numba.core.types.misc import unliteral

from restore_nipype.core.kernel_cache import KernelCache
from restore_nipype.core.mapped import release_mapped_pages

Item = TypeVar("Item")
Result = TypeVar("Result")

# Full fast-math would also assume that no value is NaN or infinite, which kernels must be able to test.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}


class _SelfContained(Compiler):
    """Make a kernel call its own copies of other kernels.

    Numba optimises a callee again inside each caller, and the process then uses whichever copy it loaded
    first. Under fast-math the copies round differently, so results would depend on what had run before.
    """

    def compile_extra(self, function: Any) -> Any:
        library = self.state.library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        optimise = library._optimize_final_module

        def optimise_and_hide_callees() -> None:
            optimise()
            for callee in library._final_module.functions:
                if callee.linkage == Linkage.linkonce_odr and callee.name.startswith("_ZN"):
                    callee.linkage = Linkage.internal

        library._optimize_final_module = optimise_and_hide_callees
        was_collecting = gc.isenabled()
        gc.disable()  # the search for garbage would take a tenth of the time
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class _Linked(Compiler):
    """Spare a function that only kernels call being optimised and made into machine code by itself."""

    def compile_extra(self, function: Any) -> Any:
        library = self.state.library = self.state.targetctx.codegen().create_library(function.__qualname__)

        def keep_for_linking() -> None:
            library._shared_module = library._final_module.clone()
            for module, linkage in (
                (library._shared_module, "linkonce_odr"),
                (library._final_module, "available_externally"),
            ):
                for each in module.functions:
                    if not each.is_declaration:
                        each.linkage = linkage

        library._optimize_final_module = keep_for_linking
        return super().compile_extra(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on first use, and keep its machine code for later processes."""
    compiled = numba.njit(pipeline_class=_SelfContained, no_cfunc_wrapper=True, **_OPTIONS)(function)
    compiled._cache = KernelCache(function)
    return compiled


def for_kernel(array: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """Any other type or layout, or a read-only array, would be another signature to compile."""
    return np.require(array, dtype, ["C", "W"])


def is_compiled(function: Any) -> bool:
    """Tell whether a kernel can run without being compiled first."""
    return bool(function.signatures) or function._cache.is_filled(function.targetctx)


def subroutine(function: Callable[..., Any], *, inline: bool = False) -> Callable[..., Any]:
    """Compile a function that only kernels call, which takes less time. Python must not call it."""
    options = {
        "forceinline": inline,
        "_nrt": not inline,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    compiled = numba.njit(pipeline_class=_Linked, **options, **_OPTIONS)(function)
    template_for = compiled.get_call_template
    # Numba would compile it again for each constant that it is given.
    compiled.get_call_template = lambda kinds, named: template_for(tuple(map(unliteral, kinds)), named)
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small function into each kernel that calls it. It can make no array."""
    return subroutine(function, inline=True)


def _releasing(function: Callable[[Item], Result]) -> Callable[[Item], Result]:
    def after_release(item: Item) -> Result:
        release_mapped_pages()
        return function(item)

    return after_release


def thread_map(function: Callable[[Item], Result], items: Iterable[Item], n_threads: int) -> list[Result]:
    """Return ``function(item)`` for each item, in order.

    Callers split work independently of ``n_threads``, so that results do not depend on it.
    """
    function = _releasing(function)
    if n_threads == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(n_threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C must not wait for the queue


def thread_stream(
    function: Callable[[Item], Result], items: Iterable[Item], n_threads: int
) -> Iterator[Result]:
    """Yield what `thread_map` returns, working a few items ahead while the caller deals with each."""
    function = _releasing(function)
    if n_threads == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(n_threads)
    waiting: deque[Future[Result]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > n_threads + 1:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def together(*tasks: Callable[[], Any], n_threads: int) -> list[Any]:
    """Return the results of tasks that do not depend on one another."""
    return thread_map(lambda task: task(), tasks, n_threads)
