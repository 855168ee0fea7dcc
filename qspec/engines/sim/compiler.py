"""Compiles one part of the kernel with numba, and writes its machine code to standard output.

It runs in a process of its own, so that Ctrl-C can stop it and no other process loads numba. To
numba, a `World` is the address of its tables' addresses, and a table is a bare pointer.
"""

# numba has no type annotations.
# mypy: allow-subclassing-any, allow-untyped-decorators

import inspect
import operator
import sys
from importlib import import_module
from typing import Any, get_args, get_type_hints

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global

from qspec.engines.sim.kernel import tables
from qspec.engines.sim.machine_code import entry_points, module_of, target_machine
from qspec.engines.sim.memory import dtype_of

_OPTIONS = {"error_model": "numpy", "_nrt": False}
_ADDRESS = ir.IntType(64)
_INLINING = 1000


class _Table(types.Type):
    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"Table({item})")


class _World(types.Type):
    pass


@extending.register_model(_Table)
@extending.register_model(_World)
class _Address(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _ADDRESS.as_pointer())


def _numba_type(hint: Any) -> Any:
    if arguments := get_args(hint):
        return _Table(_numba_type(arguments[0]))
    record = numba.from_dtype(dtype_of(hint))
    if isinstance(record, types.Record):
        # The default name lists every field, and would be part of each function's symbol.
        record.name = hint.__name__
    return record


_WORLD = _World("World")
_FIELDS = {name: _numba_type(hint) for name, hint in get_type_hints(tables.World).items()}


def _follow(context: Any, builder: Any, addresses: Any, index: Any, kind: Any) -> Any:
    """No table moves while the kernel runs."""
    where = builder.gep(addresses, [index], inbounds=True)
    pointer = builder.load(builder.bitcast(where, context.get_value_type(kind).as_pointer()))
    pointer.set_metadata("invariant.load", builder.module.add_metadata([]))
    return pointer


def _cell(context: Any, builder: Any, kind: Any, table: Any, index: Any) -> Any:
    cells = builder.bitcast(table, context.get_data_type(kind.item).as_pointer())
    return builder.gep(cells, [index], inbounds=True)


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _World

    def generic_resolve(self, world: Any, name: str) -> Any:
        return _FIELDS.get(name)


@extending.lower_getattr_generic(_World)
def _field(context: Any, builder: Any, kind: Any, world: Any, name: str) -> Any:
    return _follow(context, builder, world, _ADDRESS(list(_FIELDS).index(name)), _FIELDS[name])


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        return args[0].item(args[0], types.int64) if isinstance(args[0], _Table) else None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        is_table = isinstance(args[0], _Table)
        return types.void(args[0], types.int64, args[0].item) if is_table else None


@extending.lower_builtin(operator.getitem, _Table, types.Integer)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.args[0]
    if isinstance(kind.item, _Table):
        return _follow(context, builder, args[0], args[1], kind.item)
    cell = _cell(context, builder, kind, *args)
    return cell if isinstance(kind.item, types.Record) else builder.load(cell)


@extending.lower_builtin(operator.setitem, _Table, types.Integer, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> None:
    builder.store(args[2], _cell(context, builder, signature.args[0], args[0], args[1]))


@extending.type_callable(tables.call)
def _type_call(context: Any) -> Any:
    return lambda address, w, station, job: types.void(types.int64, w, types.int64, types.int64)


@extending.lower_builtin(tables.call, types.Integer, _World, types.Integer, types.Integer)
def _call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    function = ir.FunctionType(ir.VoidType(), [arg.type for arg in args[1:]])
    builder.call(builder.inttoptr(args[0], function.as_pointer()), args[1:])
    return context.get_dummy_value()


def _llvm_module(function: Any, name: str) -> Any:
    compiled = numba.cfunc(types.void(_WORLD, types.int64, types.int64), **_OPTIONS)(function)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = name
        elif not value.is_declaration:
            value.linkage = "internal"
    return module


def compile_part(part: str) -> bytes:
    source = import_module(module_of(part))
    for name, kernel in list(sys.modules.items()):
        if name.startswith(str(tables.__package__)) and kernel is not tables:
            for _, function in inspect.getmembers(kernel, inspect.isfunction):
                if function.__module__ == name:
                    extending.register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function)
    whole, *rest = [_llvm_module(getattr(source, f), s) for f, s in entry_points(part).items()]
    for module in rest:
        whole.link_in(module)
    # numba has been told to leave optimising to this one pass over the whole.
    machine, tuning = target_machine(), llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.inlining_threshold = _INLINING
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(whole, passes)
    return bytes(machine.emit_object(whole))


if __name__ == "__main__":
    sys.stdout.buffer.write(compile_part(sys.argv[1]))
