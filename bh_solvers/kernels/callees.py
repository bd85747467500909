"""Functions that only kernels call, compiled no further than a kernel needs them.

Numba would give each an entry for Python, optimise it, and make machine code of it, once for every constant
that it is called with. None of that is used: the kernel takes its LLVM code, and optimises it again as a part
of itself. That would be half of a first run's wait.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from numba import types
from numba.core import codegen, compiler
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, type_callable


class _CalleeLibrary(codegen.JITCodeLibrary):
    """LLVM code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def callee(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """With the options of `numba.njit`. The function is cached within the kernels that call it."""
    options |= {
        "nopython": True,
        "error_model": "numpy",
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }

    def register(function: Callable[..., Any]) -> Any:
        @cache
        def compiled(*arguments: Any) -> Any:
            flags, context = compiler.Flags(), cpu_target.target_context
            cpu_target.options.parse_as_flags(flags, options)
            flags.no_compile = True
            library = _CalleeLibrary(context.codegen(), function.__qualname__)
            return compiler.compile_extra(
                cpu_target.typing_context, context, function, arguments, None, flags, {}, library
            )

        @wraps(function)
        def result_type(*arguments: Any) -> Any:
            return compiled(*arguments).signature

        def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            found = compiled(*signature.args)
            context.add_linking_libs([found.library])
            return context.call_internal(builder, found.fndesc, found.signature, values)

        type_callable(function)(lambda context: result_type)
        lower_builtin(function, types.VarArg(types.Any))(call)
        return function

    return register
