"""A type for kernels that holds `WIDTH` numbers, and works on them at once in the processor's vector unit.

Numba vectorises only the plainest loops, and none that looks values up. Lanes of floats, int32 or booleans
take the usual operators, ``min``, ``max``, ``abs`` and ``math.sqrt``; a single number stands for the same in
every lane. Arrays must be C-contiguous, and are indexed as if they were flat.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import UniTuple
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

WIDTH = 8
WIDE = 8 * WIDTH  # for arithmetic alone: a sum over one vector would wait for each step to end
Lanes = Any  # for annotations

_INDEX = ir.IntType(32)
_FUSE = ("contract",)


class _Lanes(types.Type):
    def __init__(self, dtype: types.Type, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


_FLOATS, _DOUBLES, _INTEGERS, _FLAGS = (
    _Lanes(getattr(types, name)) for name in ("float32", "float64", "int32", "boolean")
)
_WIDE_FLOATS = _Lanes(types.float32, WIDE)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.width)
        )


def _kind_of(*arguments: Any) -> _Lanes | None:
    kinds = {each for each in arguments if isinstance(each, _Lanes)}
    return kinds.pop() if len(kinds) == 1 else None


def _spread(context: Any, builder: Any, given: Any, kind: _Lanes, value: Any) -> Any:
    if given == kind:
        return value
    blank = ir.Constant(context.get_value_type(kind), None)
    first = builder.insert_element(blank, context.cast(builder, value, given, kind.dtype), _INDEX(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INDEX, kind.width), None))


lower_cast(types.Number, _Lanes)(_spread)


def _compare(builder: Any, sign: str, first: Any, second: Any) -> Any:
    return (builder.icmp_signed if first.type.element == _INDEX else builder.fcmp_ordered)(
        sign, first, second
    )


def _define(functions: list[Any], build: Callable[..., Any], result: _Lanes | None = None) -> None:
    """Let Python functions of one or two arguments take lanes."""

    class Typing(AbstractTemplate):
        def generic(self, arguments: tuple[Any, ...], _: Any) -> Any:
            return (kind := _kind_of(*arguments)) and signature(result or kind, *arguments)

    def generate(context: Any, builder: Any, called: Any, values: list[Any]) -> Any:
        kind = _kind_of(*called.args)
        assert kind
        pairs = zip(called.args, values, strict=True)
        return build(builder, *(_spread(context, builder, given, kind, value) for given, value in pairs))

    for function in functions:
        infer_global(function)(Typing)
        for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes), (_Lanes,)):
            lower_builtin(function, *kinds)(generate)


def _arithmetic(name: str) -> Callable[..., Any]:
    def build(builder: Any, first: Any, second: Any) -> Any:
        if first.type.element != _INDEX:
            return getattr(builder, f"f{name}")(first, second, flags=_FUSE)
        return getattr(builder, name)(first, second)

    return build


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, first, second: _compare(builder, sign, first, second)


def _extreme(builder: Any, sign: str, first: Any, second: Any) -> Any:
    """A NaN in the first gives the second."""
    return builder.select(_compare(builder, sign, first, second), first, second)


def _root(builder: Any, values: Any) -> Any:
    name = f"llvm.sqrt.v{values.type.count}{values.type.element.intrinsic_name}"
    kind = ir.FunctionType(values.type, [values.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [values])


_define([operator.add, operator.iadd], _arithmetic("add"))
_define([operator.sub, operator.isub], _arithmetic("sub"))
_define([operator.mul, operator.imul], _arithmetic("mul"))
_define([operator.truediv], _arithmetic("div"))
_define([operator.and_, operator.iand], lambda builder, first, second: builder.and_(first, second))
_define([operator.invert], lambda builder, flags: builder.xor(flags, ir.Constant(flags.type, [1] * WIDTH)))
_define([operator.neg], lambda builder, values: builder.fneg(values))
_define([min], lambda builder, first, second: _extreme(builder, "<", first, second))
_define([max], lambda builder, first, second: _extreme(builder, ">", first, second))
_define([abs], lambda builder, values: _extreme(builder, ">", values, builder.fneg(values)))
_define([math.sqrt], _root)
for _sign, _name in {"<": "lt", "<=": "le", "==": "eq", ">=": "ge", ">": "gt"}.items():
    _define([getattr(operator, _name)], _comparison(_sign), _FLAGS)


@intrinsic
def counting(_: Any) -> Any:
    """Return the integers from 0, one in each lane."""
    return _INTEGERS(), lambda *_: ir.Constant(ir.VectorType(_INDEX, WIDTH), list(range(WIDTH)))


@intrinsic
def floats(_: Any, values: Any) -> Any:
    """Return lanes of integers, or one number, as lanes of floats."""

    def generate(context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        if values == _INTEGERS:
            return builder.sitofp(arguments[0], context.get_value_type(_FLOATS))
        return _spread(context, builder, values, _FLOATS, arguments[0])

    return _FLOATS(values), generate


@intrinsic
def doubles(_: Any, value: Any) -> Any:
    """Return one number in every lane, in double precision."""
    return _DOUBLES(value), lambda context, builder, _, given: _spread(
        context, builder, value, _DOUBLES, given[0]
    )


@intrinsic
def integers(_: Any, values: Any) -> Any:
    """Round finite floats toward zero."""
    return _INTEGERS(_FLOATS), lambda _, builder, __, given: builder.fptosi(
        given[0], ir.VectorType(_INDEX, WIDTH)
    )


@intrinsic
def where(_: Any, flags: Any, first: Any, second: Any) -> Any:
    """As NumPy's. Two single numbers give floats."""
    kind = _kind_of(first, second) or _FLOATS

    def generate(context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        pairs = zip((first, second), arguments[1:], strict=True)
        return builder.select(
            arguments[0], *(_spread(context, builder, given, kind, value) for given, value in pairs)
        )

    return kind(_FLAGS, first, second), generate


@intrinsic
def bits(_: Any, flags: Any) -> Any:
    """Return a number that is 0 if no lane is true, and 2 ** WIDTH - 1 if all are."""
    return types.intp(_FLAGS), lambda context, builder, _, given: builder.zext(
        builder.bitcast(given[0], ir.IntType(WIDTH)), context.get_value_type(types.intp)
    )


@intrinsic
def lane(_: Any, values: Any, index: Any) -> Any:
    return values.dtype(values, types.intp), lambda _, builder, __, given: builder.extract_element(*given)


def _across_lanes(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """Return an intrinsic that makes one number of all lanes."""

    def generate(_: Any, builder: Any, __: Any, arguments: list[Any]) -> Any:
        (result,), step = arguments, WIDTH
        while step := step // 2:
            others = ir.Constant(ir.VectorType(_INDEX, WIDTH), [index ^ step for index in range(WIDTH)])
            result = combine(builder, result, builder.shuffle_vector(result, result, others))
        return builder.extract_element(result, _INDEX(0))

    return intrinsic(lambda _, values: (values.dtype(values), generate))


least = _across_lanes(lambda builder, first, second: _extreme(builder, "<", first, second))
summed = _across_lanes(_arithmetic("add"))


def _from_array(array: Any, generate: Callable[..., Any], *others: Any, returns: bool = True) -> Any:
    """Type a function of an array, which ``generate`` gets as a pointer."""
    kind = {each.dtype: each for each in (_FLOATS, _DOUBLES, _INTEGERS)}.get(array.dtype)
    if kind is None or array.layout != "C":
        return None

    def with_pointer(context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return generate(builder, data, context.get_value_type(kind), *arguments[1:])

    return (kind if returns else types.void)(array, *others), with_pointer


def _vector_at(builder: Any, data: Any, vector: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Return `WIDTH` values from ``start`` on. No bounds are checked, here or below."""
    return _from_array(
        array, lambda builder, *place: builder.load(_vector_at(builder, *place), align=4), types.intp
    )


@intrinsic
def store(_: Any, array: Any, start: Any, values: Any, count: Any) -> Any:
    """Write the first ``count`` lanes, or all if there are fewer, from ``start`` on."""

    def generate(builder: Any, data: Any, vector: Any, start: Any, values: Any, count: Any) -> None:
        with builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH)), likely=True) as (
            whole,
            part,
        ):
            with whole:
                builder.store(values, _vector_at(builder, data, vector, start), align=4)
            with part, cgutils.for_range(builder, count) as loop:
                target = builder.gep(data, [builder.add(start, loop.index)])
                builder.store(builder.extract_element(values, loop.index), target)

    return _from_array(array, generate, types.intp, _Lanes(array.dtype), types.intp, returns=False)


@intrinsic
def load_wide(_: Any, array: Any, row: Any) -> Any:
    """Return a row of a float32 array whose last axis has `WIDE` values, counting over all other axes."""

    def generate(builder: Any, data: Any, _: Any, row: Any) -> Any:
        return builder.load(_rows(builder, data, row), align=4)

    typed = _from_array(array, generate, types.intp)
    return _WIDE_FLOATS(*typed[0].args), typed[1]


@intrinsic
def store_wide(_: Any, array: Any, row: Any, values: Any) -> Any:
    """Write such a row."""

    def generate(builder: Any, data: Any, _: Any, row: Any, values: Any) -> None:
        builder.store(values, _rows(builder, data, row), align=4)

    return _from_array(array, generate, types.intp, _WIDE_FLOATS, returns=False)


def _rows(builder: Any, data: Any, row: Any) -> Any:
    return builder.gep(builder.bitcast(data, ir.VectorType(ir.FloatType(), WIDE).as_pointer()), [row])


@intrinsic
def interleaved(_: Any, first: Any, second: Any) -> Any:
    """Return the two's lanes in turn: those of their lower halves, then those of their upper ones."""

    def generate(context: Any, builder: Any, called: Any, given: list[Any]) -> Any:
        order = [index // 2 + index % 2 * WIDTH for index in range(2 * WIDTH)]
        masks = (ir.Constant(ir.VectorType(_INDEX, WIDTH), half) for half in (order[:WIDTH], order[WIDTH:]))
        halves = [builder.shuffle_vector(*given, mask) for mask in masks]
        return context.make_tuple(builder, called.return_type, halves)

    return UniTuple(first, 2)(first, second), generate


@intrinsic
def gather(_: Any, array: Any, indices: Any) -> Any:
    """Return the value at each lane's index."""

    def generate(builder: Any, data: Any, vector: Any, indices: Any) -> Any:
        result = ir.Constant(vector, None)
        for each in map(_INDEX, range(WIDTH)):
            value = builder.load(builder.gep(data, [builder.extract_element(indices, each)]))
            result = builder.insert_element(result, value, each)
        return result

    return _from_array(array, generate, _INTEGERS)
