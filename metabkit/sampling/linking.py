"""A numba pipeline that leaves a function's machine code to the compiled function that calls it.

numba optimizes each function and generates its code, then does both again inside every caller.
Doing so once, in the entry point, saves a third of the time. This reaches into numba, so it is
tried on a small function first, and the usual pipeline serves if that fails.
"""

from functools import cache
from typing import Any

import numba
from numba.core.compiler import Compiler


class _Unoptimized(Compiler):
    def compile_extra(self, func: Any) -> Any:
        from numba.core.codegen import JITCodeLibrary

        class Library(JITCodeLibrary):
            def _optimize_functions(self, module: Any) -> None:
                module.data_layout = self._codegen._data_layout

            def _optimize_final_module(self) -> None:
                pass

            def _finalize_final_module(self) -> None:
                self._finalized = True

        context = self.state.targetctx
        self.state.library = Library(context.codegen(), func.__qualname__)
        # numba wants a distinct built-in for each function, which only Python would call.
        self.state.targetctx = context.subtarget(get_executable=lambda *_: object().__dir__)
        return Compiler.compile_extra(self, func)


class LinkedOnly(_Unoptimized):
    """The ``pipeline_class`` of a function that Python never calls."""

    def compile_extra(self, func: Any) -> Any:
        """Compile one function."""
        return (_Unoptimized if works() else Compiler).compile_extra(self, func)


@cache
def works() -> bool:
    """Whether this version of numba gives a right answer with the shortcut."""
    try:
        inner = numba.njit(pipeline_class=_Unoptimized)(lambda x: x + 1)
        return bool(numba.njit(lambda x: 2 * inner(x))(20) == 42)
    except Exception:
        return False
