"""Compiling a program for this processor, and calling it without the GIL. Nothing is cached on disk."""

import ctypes
import functools
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from ale_heat.base.arrays import Floats
from ale_heat.jit.llvm_text import entry_name, render
from ale_heat.jit.trace import LANES, Kind, Program

_C_TYPES: dict[Kind | None, Any] = {
    "real": ctypes.c_double,
    "int": ctypes.c_int64,
    "reals": ctypes.c_void_p,
    "ints": ctypes.c_void_p,
    None: None,
}
_POINTERS: dict[Any, Kind] = {np.dtype(float): "reals", np.dtype(np.int32): "ints"}
# Code that is written in lanes already gains nothing from LLVM's full pipeline, which takes ten times as long.
_FEW_PASSES = ("sroa", "simplify_cfg", "new_gvn", "instruction_combine", "loop_rotate", "simplify_cfg")
# LLVM's context serves one thread at a time.
_compiling = threading.RLock()


class Machine:
    """`entries` take the directory's address first, and arrays by their addresses."""

    def __init__(self, program: Program, vectorise: bool = False) -> None:
        self.fields, self._constants = list(program.fields), program.constants
        with _compiling:
            self._engine = _engine(render(program), vectorise)
            self.entries = [
                ctypes.CFUNCTYPE(_C_TYPES[each.result], ctypes.c_void_p, *(_C_TYPES[p.kind] for p in each.parameters))(
                    self._engine.get_function_address(entry_name(each))
                )
                for each in program.entries
            ]

    def directory(self, values: Mapping[Hashable, Floats | int]) -> Floats:
        """The caller keeps the arrays alive."""
        listed = (self._constants[name] if name in self._constants else values[name] for name in self.fields)
        return np.array([address(each) if isinstance(each, np.ndarray) else each for each in listed], dtype=np.int64)


@functools.cache
def has_wide_registers() -> bool:
    """Whether this processor holds LANES numbers in one register."""
    import llvmlite.binding as llvm

    return bool(llvm.get_host_cpu_features().get("avx512f"))


def address(array: Floats) -> int:
    if array.dtype not in _POINTERS or not array.flags.c_contiguous:
        raise TypeError("Compiled code takes contiguous arrays of doubles or of 32-bit integers.")
    return array.ctypes.data


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def aligned_zeros(count: int) -> Floats:
    """Lanes that straddle two cache lines take twice as long to load."""
    spare = np.zeros(count + LANES)
    return spare[-spare.ctypes.data // 8 % LANES :][:count]


def aligned(values: Floats) -> Floats:
    result = aligned_zeros(values.size).reshape(values.shape)
    result[...] = values
    return result


@functools.lru_cache(maxsize=64)
def _engine(text: str, vectorise: bool) -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=2, jit=True
    )
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = llvm.get_process_triple(), str(target.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization, tuning.loop_unrolling = True, False
    builder = llvm.create_pass_builder(target, tuning)
    passes = builder.getModulePassManager() if vectorise else llvm.create_new_module_pass_manager()
    for name in () if vectorise else _FEW_PASSES:
        getattr(passes, f"add_{name}_pass")()
    passes.run(module, builder)
    engine = llvm.create_mcjit_compiler(module, target)
    engine.finalize_object()
    return engine


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Recorded and compiled at the first call with each set of keywords. It takes arrays and numbers."""

    @functools.cache
    def machine(kinds: tuple[Kind, ...], **fixed: Hashable) -> tuple[Machine, Floats]:
        program = Program()
        program.add_entry(functools.partial(function, **fixed), kinds)
        return (made := Machine(program, vectorise=True)), made.directory({})

    @functools.wraps(function)
    def call(*arguments: Floats | int, **fixed: Hashable) -> Any:
        kinds = tuple(_POINTERS[each.dtype] if isinstance(each, np.ndarray) else "int" for each in arguments)
        passed = [address(each) if isinstance(each, np.ndarray) else each for each in arguments]
        made, directory = machine(kinds, **fixed)
        return made.entries[0](directory.ctypes.data, *passed)

    return call
