"""Decorators for what only kernels call. Without a Python wrapper and reference counts, it compiles faster."""

from __future__ import annotations

from typing import cast

from numba.extending import register_jitable

from ..jit import Function


def subroutine(function: Function) -> Function:
    """It may take views of its arguments, but must not allocate or return an array."""
    return cast(Function, register_jitable(_nrt=False, error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """A subroutine that LLVM pastes into its callers."""
    return cast(Function, register_jitable(_nrt=False, error_model="numpy", forceinline=True)(function))
