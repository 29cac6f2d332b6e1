"""Just enough syntax over llvmlite to write loops and vector arithmetic as Python expressions.

Running a kernel's Python function emits its machine-level body; it computes nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

INDEX = ir.IntType(64)
_INT32 = ir.IntType(32)
FLOATS = {4: ir.FloatType(), 8: ir.DoubleType()}  # by size in bytes
DOUBLE = FLOATS[8]


def _scalar_type(kind: Any) -> Any:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _size(kind: Any) -> int:
    return 4 if _scalar_type(kind) == FLOATS[4] else 8


class Value:
    """An integer, a float or a vector of floats, in a register."""

    def __init__(self, code: "Code", register: Any) -> None:
        self.code = code
        self.register = register

    def _combine(self, other: "Value | float", integer: str, floating: str) -> "Value":
        right = self.code.value(other, self.register.type).register
        builder = self.code.builder
        if self.register.type == INDEX:
            return Value(self.code, getattr(builder, integer)(self.register, right))
        # "contract" fuses multiply-adds, and allows no other reordering.
        emit = getattr(builder, floating)
        return Value(self.code, emit(self.register, right, flags=["contract"]))

    def __add__(self, other: "Value | float") -> "Value":
        return self._combine(other, "add", "fadd")

    def __sub__(self, other: "Value | float") -> "Value":
        return self._combine(other, "sub", "fsub")

    def __mul__(self, other: "Value | float") -> "Value":
        return self._combine(other, "mul", "fmul")

    def __truediv__(self, other: "Value | float") -> "Value":
        return self._combine(other, "sdiv", "fdiv")

    def sqrt(self) -> "Value":
        kind = self.register.type
        lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
        name = f"llvm.sqrt.{lanes}f{8 * _size(kind)}"
        root = self.code.builder.module.declare_intrinsic(name, fnty=ir.FunctionType(kind, [kind]))
        return Value(self.code, self.code.builder.call(root, [self.register]))

    def widened(self) -> "Value":
        """The same number or vector in double precision."""
        kind = self.register.type
        wide = ir.VectorType(DOUBLE, kind.count) if isinstance(kind, ir.VectorType) else DOUBLE
        return Value(self.code, self.code.builder.fpext(self.register, wide))

    def narrowed(self) -> "Value":
        """The same vector in single precision."""
        kind = ir.VectorType(FLOATS[4], self.register.type.count)
        return Value(self.code, self.code.builder.fptrunc(self.register, kind))

    def at_least(self, other: "Value | int") -> "Value":
        """1 or 0, for integers."""
        holds = self.code.builder.icmp_signed(">=", self.register, self.code.value(other).register)
        return Value(self.code, self.code.builder.zext(holds, INDEX))

    def exceeds_in_size(self, other: "Value") -> "Value":
        """1 or 0, for floats."""
        builder = self.code.builder
        sides = (self.register, builder.fneg(self.register))
        holds = builder.or_(*(builder.fcmp_ordered(">", side, other.register) for side in sides))
        return Value(self.code, builder.zext(holds, INDEX))

    def choose(self, if_one: "Value", if_zero: "Value") -> "Value":
        builder = self.code.builder
        holds = builder.icmp_signed("!=", self.register, INDEX(0))
        return Value(self.code, builder.select(holds, if_one.register, if_zero.register))

    def interleaved(self, other: "Value") -> list["Value"]:
        """The lanes of two vectors in turn, as two vectors."""
        lanes = self.register.type.count
        order = [lane + side for lane in range(lanes) for side in (0, lanes)]
        shuffle, kind = self.code.builder.shuffle_vector, ir.VectorType(_INT32, lanes)
        halves = (ir.Constant(kind, half) for half in (order[:lanes], order[lanes:]))
        return [Value(self.code, shuffle(self.register, other.register, half)) for half in halves]

    def broadcast(self, lanes: int) -> "Value":
        builder, kind = self.code.builder, ir.VectorType(self.register.type, lanes)
        blank = ir.Constant(kind, ir.Undefined)
        first = builder.insert_element(blank, self.register, _INT32(0))
        everywhere = ir.Constant(ir.VectorType(_INT32, lanes), None)
        return Value(self.code, builder.shuffle_vector(first, blank, everywhere))


class Memory:
    """An array at a known address. With ``lanes``, an index reads or writes that many items."""

    def __init__(self, address: Value, item: Any, lanes: int = 0) -> None:
        self.code = address.code
        self.item = item
        self.kind = ir.VectorType(item, lanes) if lanes else item
        self.start = self.code.builder.inttoptr(address.register, ir.PointerType())

    def _pointer(self, index: Value | int) -> Any:
        offset = self.code.value(index).register
        return self.code.builder.gep(self.start, [offset], source_etype=self.item)

    def __getitem__(self, index: Value | int) -> Value:
        pointer = self._pointer(index)
        loaded = self.code.builder.load(pointer, typ=self.kind, align=_size(self.kind))
        return Value(self.code, loaded)

    def __setitem__(self, index: Value | int, value: Value) -> None:
        self.code.builder.store(value.register, self._pointer(index), align=_size(self.kind))

    def prefetch(self, index: Value) -> None:
        builder = self.code.builder
        signature = ir.FunctionType(ir.VoidType(), [ir.PointerType(), *[_INT32] * 3])
        hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=signature)
        builder.call(hint, [self._pointer(index), _INT32(0), _INT32(3), _INT32(1)])


class Code:
    """One function under construction. Its arguments are 64-bit integers or addresses."""

    def __init__(self, module: Any, name: str, argument_count: int) -> None:
        signature = ir.FunctionType(ir.VoidType(), [INDEX] * argument_count)
        self.function = ir.Function(module, signature, name)
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.arguments = [Value(self, argument) for argument in self.function.args]

    def value(self, number: Value | float, kind: Any = INDEX) -> Value:
        return number if isinstance(number, Value) else Value(self, ir.Constant(kind, number))

    def zero(self, kind: Any) -> Value:
        return Value(self, ir.Constant(kind, None))

    def call(self, name: str, *arguments: Value | int) -> None:
        registers = [self.value(argument).register for argument in arguments]
        self.builder.call(self.builder.module.get_global(name), registers)

    @contextmanager
    def _counting(self, start: Value | int, stop: Value, step: int) -> Iterator[tuple[Value, Any]]:
        builder, before = self.builder, self.builder.block
        head, body, after = (self.function.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        counter = builder.phi(INDEX)
        counter.add_incoming(self.value(start).register, before)
        builder.cbranch(builder.icmp_signed("<", counter, stop.register), body, after)
        builder.position_at_end(body)
        yield Value(self, counter), head
        counter.add_incoming(builder.add(counter, INDEX(step)), builder.block)
        builder.branch(head)
        builder.position_at_end(after)

    @contextmanager
    def loop(self, start: Value | int, stop: Value, step: int = 1) -> Iterator[Value]:
        """``for index in range(start, stop, step)``."""
        with self._counting(start, stop, step) as (index, _):
            yield index

    def fold(
        self,
        start: Value | int,
        stop: Value,
        initial: Sequence[Value],
        update: Callable[[Value, list[Value]], Sequence[Value]],
    ) -> list[Value]:
        """``for index in range(start, stop): state = update(index, state)``, in registers."""
        builder, before = self.builder, self.builder.block
        with self._counting(start, stop, 1) as (index, head):
            body = builder.block
            builder.position_at_start(head)
            state = [Value(self, builder.phi(value.register.type)) for value in initial]
            builder.position_at_end(body)
            for held, first, following in zip(state, initial, update(index, state), strict=True):
                held.register.add_incoming(first.register, before)
                held.register.add_incoming(following.register, builder.block)
        return state
