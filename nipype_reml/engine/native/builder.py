"""Just enough syntax over llvmlite to write loops and vector arithmetic as Python expressions.

Running a kernel's Python function emits its machine-level body; it computes nothing. So a Python
``for`` is unrolled, while `Code.loop` and `Code.fold` make loops that run in the kernel.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

INDEX = ir.IntType(64)
_INT32 = ir.IntType(32)
FLOATS = {4: ir.FloatType(), 8: ir.DoubleType()}  # by size in bytes
DOUBLE = FLOATS[8]
_MANTISSA_BITS = 23  # of a single
_ROUNDER = 1.5 * 2**_MANTISSA_BITS + 127  # added to a single, it leaves 2ⁿ's exponent in its bits
_SQRT_HALF = 0x3F3504F3  # the bits of √½
_LOG_2 = (0.693359375, -2.12194440e-4)  # in two parts, the first of which multiplies exactly
_MOST_EXPONENT = 87.0  # e to this power is still a normal single


def _scalar_type(kind: Any) -> Any:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _size(kind: Any) -> int:
    """Bytes in a number, or in one lane of a vector."""
    return 4 if _scalar_type(kind) == FLOATS[4] else 8


class Value:
    """An integer, a float or a vector of floats, in a register."""

    def __init__(self, code: "Code", register: Any) -> None:
        self.code = code
        self.register = register

    def _combine(self, other: "Value | float", for_integers: str, for_floats: str) -> "Value":
        right = self.code.value(other, self.register.type).register
        if self.register.type == INDEX:
            instruction = getattr(self.code.builder, for_integers)
            return Value(self.code, instruction(self.register, right))
        instruction = getattr(self.code.builder, for_floats)
        # "contract" fuses multiply-adds, and allows no other reordering.
        return Value(self.code, instruction(self.register, right, flags=["contract"]))

    def __add__(self, other: "Value | float") -> "Value":
        return self._combine(other, "add", "fadd")

    def __sub__(self, other: "Value | float") -> "Value":
        return self._combine(other, "sub", "fsub")

    def __mul__(self, other: "Value | float") -> "Value":
        return self._combine(other, "mul", "fmul")

    def __truediv__(self, other: "Value | float") -> "Value":
        return self._combine(other, "sdiv", "fdiv")

    def _intrinsic(self, function: str) -> "Value":
        kind = self.register.type
        lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
        name = f"llvm.{function}.{lanes}f{8 * _size(kind)}"
        module = self.code.builder.module
        declared = module.declare_intrinsic(name, fnty=ir.FunctionType(kind, [kind]))
        return Value(self.code, self.code.builder.call(declared, [self.register]))

    def __abs__(self) -> "Value":
        return self._intrinsic("fabs")

    def sqrt(self) -> "Value":
        return self._intrinsic("sqrt")

    def larger(self, other: "Value | float") -> "Value":
        """The maximum of two floats, or of each lane of two vectors."""
        builder = self.code.builder
        right = self.code.value(other, self.register.type).register
        is_less = builder.fcmp_ordered("<", self.register, right)
        return Value(self.code, builder.select(is_less, right, self.register))

    def _polynomial(self, coefficients: Sequence[float]) -> "Value":
        """A polynomial in this value, by Horner's rule. The constant term comes first."""
        total = self.code.value(coefficients[-1], self.register.type)
        for coefficient in reversed(coefficients[:-1]):
            total = total * self + coefficient
        return total

    def exp(self) -> "Value":
        """The exponential of a single-precision vector, as 2ⁿ·eʳ with r small.

        LLVM's own function takes one lane at a time.
        """
        builder = self.code.builder
        integers = ir.VectorType(_INT32, self.register.type.count)
        x = (self.larger(-_MOST_EXPONENT) * -1).larger(-_MOST_EXPONENT) * -1
        rounded = x * (1 / math.log(2)) + _ROUNDER
        n = rounded - _ROUNDER
        bits = builder.shl(builder.bitcast(rounded.register, integers), integers(_MANTISSA_BITS))
        power_of_two = Value(self.code, builder.bitcast(bits, self.register.type))
        remainder = x - n * _LOG_2[0] - n * _LOG_2[1]
        return power_of_two * remainder._polynomial([1 / math.factorial(k) for k in range(8)])

    def log(self) -> "Value":
        """The logarithm of a positive single-precision vector.

        For 2ⁿ·m with m near 1, it is n·log 2 + 2·artanh((m − 1)/(m + 1)).
        """
        builder = self.code.builder
        kind = self.register.type
        integers = ir.VectorType(_INT32, kind.count)
        bits = builder.bitcast(self.register, integers)
        n = builder.ashr(builder.sub(bits, integers(_SQRT_HALF)), integers(_MANTISSA_BITS))
        bits = builder.sub(bits, builder.shl(n, integers(_MANTISSA_BITS)))
        m = Value(self.code, builder.bitcast(bits, kind))
        ratio = (m - 1) / (m + 1)
        series = ratio * (ratio * ratio)._polynomial([2 / k for k in range(1, 10, 2)])
        return Value(self.code, builder.sitofp(n, kind)) * math.log(2) + series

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
        """The integer 1 if this integer is at least ``other``, else 0."""
        holds = self.code.builder.icmp_signed(">=", self.register, self.code.value(other).register)
        return Value(self.code, self.code.builder.zext(holds, INDEX))

    def exceeds(self, other: "Value") -> "Value":
        """The integer 1 if this float is greater than ``other``, else 0."""
        holds = self.code.builder.fcmp_ordered(">", self.register, other.register)
        return Value(self.code, self.code.builder.zext(holds, INDEX))

    def choose(self, if_nonzero: "Value", if_zero: "Value") -> "Value":
        """``if_nonzero if self else if_zero``, for an integer."""
        builder = self.code.builder
        nonzero = builder.icmp_signed("!=", self.register, INDEX(0))
        return Value(self.code, builder.select(nonzero, if_nonzero.register, if_zero.register))

    def interleaved(self, other: "Value") -> list["Value"]:
        """The lanes of two vectors in turn, as two vectors."""
        lanes = self.register.type.count
        order = [lane + side for lane in range(lanes) for side in (0, lanes)]
        halves = []
        for half in (order[:lanes], order[lanes:]):
            mask = ir.Constant(ir.VectorType(_INT32, lanes), half)
            shuffled = self.code.builder.shuffle_vector(self.register, other.register, mask)
            halves.append(Value(self.code, shuffled))
        return halves

    def broadcast(self, lanes: int) -> "Value":
        """A vector with this number in every lane."""
        builder = self.code.builder
        blank = ir.Constant(ir.VectorType(self.register.type, lanes), ir.Undefined)
        in_first_lane = builder.insert_element(blank, self.register, _INT32(0))
        mask = ir.Constant(ir.VectorType(_INT32, lanes), None)
        return Value(self.code, builder.shuffle_vector(in_first_lane, blank, mask))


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
        """Ask for an item to be brought into the cache. It is no error if there is none."""
        builder = self.code.builder
        signature = ir.FunctionType(ir.VoidType(), [ir.PointerType(), *[_INT32] * 3])
        hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=signature)
        # The constants mean: for reading, into every level, and data rather than instructions.
        builder.call(hint, [self._pointer(index), _INT32(0), _INT32(3), _INT32(1)])


@dataclass(frozen=True)
class CompileTarget:
    """The floating-point type of a kernel, and the registers of the CPU that it is built for."""

    itemsize: int
    register_bytes: int
    vectors: int  # side by side in each of the BLOCK rows

    @property
    def lanes(self) -> int:
        """Voxels in one vector register."""
        return self.register_bytes // self.itemsize

    @property
    def strip(self) -> int:
        """Voxels covered by one pass down a tile."""
        return self.lanes * self.vectors

    def tile(self, address: Value) -> Memory:
        """An array of this precision that is read and written a vector at a time."""
        return Memory(address, FLOATS[self.itemsize], self.lanes)

    def load(self, tile: Memory, start: Value) -> list[Value]:
        """One row of a strip."""
        return [tile[start + vector * self.lanes] for vector in range(self.vectors)]

    def store(self, tile: Memory, start: Value, row: list[Value]) -> None:
        for vector, value in enumerate(row):
            tile[start + vector * self.lanes] = value


class Code:
    """One function under construction. Its arguments are 64-bit integers or addresses."""

    def __init__(self, module: Any, name: str, argument_count: int) -> None:
        signature = ir.FunctionType(ir.VoidType(), [INDEX] * argument_count)
        self.function = ir.Function(module, signature, name)
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.arguments = [Value(self, argument) for argument in self.function.args]

    def value(self, number: Value | float, kind: Any = INDEX) -> Value:
        """A Python number as a constant. A `Value` is returned as it is."""
        if isinstance(number, Value):
            return number
        return Value(self, ir.Constant(kind, number if kind == INDEX else float(number)))

    def zero(self, kind: Any) -> Value:
        return Value(self, ir.Constant(kind, None))

    def call(
        self, emitter: Callable[..., None], target: CompileTarget, *arguments: Value | int
    ) -> None:
        """Call a subroutine, which is emitted into this module on first use."""
        module = self.builder.module
        function = module.globals.get(emitter.__name__)
        if function is None:
            function = emit_function(module, emitter, target)
        self.builder.call(function, [self.value(argument).register for argument in arguments])

    def _loop_alignment(self) -> Any:
        """Metadata that starts a loop on a cache line.

        Otherwise the scan's speed varies by a fifth with where its inner loops happen to fall.
        """
        module = self.builder.module
        alignment = module.add_metadata(["llvm.loop.align", _INT32(64)])
        # LLVM identifies a loop by a node whose first operand is the node itself.
        loop = ir.MDValue(module, [], name=str(len(module.metadata)))
        loop.operands = (loop, alignment)
        return loop

    @contextmanager
    def _counting(self, start: Value | int, stop: Value, step: int) -> Iterator[tuple[Value, Any]]:
        """A loop's counter, and the block at its head that tests the counter."""
        builder = self.builder
        before = builder.block
        head = self.function.append_basic_block()
        body = self.function.append_basic_block()
        after = self.function.append_basic_block()
        builder.branch(head)
        builder.position_at_end(head)
        counter = builder.phi(INDEX)
        counter.add_incoming(self.value(start).register, before)
        builder.cbranch(builder.icmp_signed("<", counter, stop.register), body, after)
        builder.position_at_end(body)
        yield Value(self, counter), head
        counter.add_incoming(builder.add(counter, INDEX(step)), builder.block)
        builder.branch(head).set_metadata("llvm.loop", self._loop_alignment())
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
        builder = self.builder
        before = builder.block
        with self._counting(start, stop, 1) as (index, head):
            body = builder.block
            builder.position_at_start(head)
            state = [Value(self, builder.phi(value.register.type)) for value in initial]
            builder.position_at_end(body)
            updated = update(index, state)
            for variable, on_entry, on_repeat in zip(state, initial, updated, strict=True):
                variable.register.add_incoming(on_entry.register, before)
                variable.register.add_incoming(on_repeat.register, builder.block)
        return state

    def select(
        self, flag: Value, if_one: Callable[[], Sequence[Value]], if_zero: Sequence[Value]
    ) -> list[Value]:
        """``if_one() if flag else if_zero``, for a flag of 0 or 1. A branch guards its loads."""
        return self.fold(0, flag, if_zero, lambda *_: if_one())


def emit_function(module: Any, emitter: Callable[..., None], target: CompileTarget) -> Any:
    """Add to ``module`` the function that ``emitter(code, target, *arguments)`` describes."""
    code = Code(module, emitter.__name__, argument_count=emitter.__code__.co_argcount - 2)
    emitter(code, target, *code.arguments)
    code.builder.ret_void()
    return code.function
