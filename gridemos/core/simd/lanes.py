"""Arithmetic on 16 numbers at once, written in Python and emitted as LLVM vector instructions.

A function of `Lanes` runs once, while Numba compiles, and each operation on them emits one
instruction. So the code is vectorised by construction, and no lane's result depends on another's.
Python numbers take the precision of the lanes that they meet, and a Python zero or one emits
nothing. Python's ``if`` decides at compile time; `where`, `branch` and `span` at run time. What
changes inside a run-time loop or branch must live in a `Cell` or in `Rows`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from llvmlite import ir

#: The number of lanes.
WIDTH = 16
SINGLE = ir.VectorType(ir.FloatType(), WIDTH)
DOUBLE = ir.VectorType(ir.DoubleType(), WIDTH)
#: Single precision, with two cases a lane. Their instructions overlap in the processor.
PAIRED = ir.VectorType(ir.FloatType(), 2 * WIDTH)
POINTER = ir.PointerType()
_INT = ir.IntType(64)

#: Lanes, or a Python number that stands for the same value in every lane.
Number = Any
#: An `Index`, or a Python integer where it is known at compile time.
Count = Any

# Numba compiles one function at a time, so this is never shared between threads.
_now = SimpleNamespace(builder=None, precision=DOUBLE)


@contextmanager
def emitting(builder: ir.IRBuilder | None = None, precision: ir.Type = DOUBLE) -> Iterator[None]:
    """Emit through this builder (or the present one), and in this precision."""
    before = vars(_now).copy()
    _now.builder, _now.precision = builder or _now.builder, precision
    try:
        yield
    finally:
        vars(_now).update(before)


def by_precision(single: Any, double: Any) -> Any:
    return double if _now.precision == DOUBLE else single


def _raw(x: Number) -> ir.Value:
    if isinstance(x, Lanes):
        return x.raw
    return ir.Constant(_now.precision, [float(x)] * _now.precision.count)


def _is(x: Number, constant: float) -> bool:
    return isinstance(x, int | float) and x == constant


def _call(name: str, *operands: Number) -> "Lanes":
    values = [_raw(x) for x in operands]
    kind = values[0].type
    declared = ir.FunctionType(kind, [kind] * len(values))
    name = f"llvm.{name}.v{kind.count}f{64 if kind == DOUBLE else 32}"
    module = _now.builder.module
    function = module.globals.get(name) or ir.Function(module, declared, name)
    return Lanes(_now.builder.call(function, values))


def _arithmetic(instruction: str, left: Number, right: Number) -> "Lanes":
    return Lanes(getattr(_now.builder, instruction)(_raw(left), _raw(right)))


def _comparison(symbol: str) -> Callable[["Lanes", Number], "Lanes"]:
    return lambda left, right: Lanes(_now.builder.fcmp_ordered(symbol, _raw(left), _raw(right)))


class Lanes:
    """Sixteen floats, or sixteen truth values."""

    __array_ufunc__ = None
    #: Kept for a product, so that a sum fuses with it here and not wherever the optimiser chooses.
    _factors: tuple["Lanes", "Lanes"] | None = None

    def __init__(self, raw: ir.Value) -> None:
        self._raw = raw

    @property
    def raw(self) -> ir.Value:
        return self._raw

    def __add__(self, other: Number) -> Number:
        if _is(other, 0):
            return self._copy()
        for product, rest in ((other, self), (self, other)):
            if isinstance(product, Lanes) and product._factors:
                return _call("fmuladd", *product._factors, rest)
        return _arithmetic("fadd", self, other)

    def __mul__(self, other: Number) -> Number:
        if _is(other, 0) or _is(other, 1):
            return self._copy() if other else 0.0
        factors = Lanes(self.raw), Lanes(_raw(other))
        product = _arithmetic("fmul", *factors)
        product._factors = factors
        return product

    def __neg__(self) -> "Lanes":
        if self._factors:
            return -self._factors[0] * self._factors[1]
        return Lanes(_now.builder.fneg(self.raw))

    def __sub__(self, other: Number) -> Number:
        return self + -other

    def __rsub__(self, other: Number) -> Number:
        return -self + other

    def __truediv__(self, other: Number) -> Number:
        return _arithmetic("fdiv", self, other) if isinstance(other, Lanes) else self * (1 / other)

    def __rtruediv__(self, other: Number) -> Number:
        return _arithmetic("fdiv", other, self)

    def __abs__(self) -> "Lanes":
        return _call("fabs", self)

    def __and__(self, other: "Lanes") -> "Lanes":
        return _arithmetic("and_", self, other)

    def __or__(self, other: "Lanes") -> "Lanes":
        return _arithmetic("or_", self, other)

    def __invert__(self) -> "Lanes":
        return Lanes(_now.builder.not_(self.raw))

    def __bool__(self) -> bool:
        raise TypeError("Lanes have no value at compile time. Use where() or branch().")

    def _copy(self) -> "Lanes":
        copy = Lanes(self.raw)
        copy._factors = self._factors
        return copy

    __radd__, __rmul__ = __add__, __mul__
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))


class Cell(Lanes):
    """Lanes that can be assigned to, with `set` or ``+=``. Each use reads the latest value."""

    def __init__(self, initial: Number) -> None:
        value = _raw(initial)
        self._kind, self._slot = value.type, _allocate(value.type, 1)
        self.set(Lanes(value))

    @property
    def raw(self) -> ir.Value:
        return _now.builder.load(self._slot, typ=self._kind)

    def set(self, value: Number) -> None:
        _now.builder.store(_raw(value), self._slot)

    def __iadd__(self, other: Number) -> "Cell":
        self.set(self + other)
        return self


def sqrt(x: Number) -> Lanes:
    return _call("sqrt", x)


def where(condition: Lanes, yes: Number, no: Number) -> Number:
    if _is(yes, 0) and _is(no, 0):
        return 0.0
    return Lanes(_now.builder.select(condition.raw, _raw(yes), _raw(no)))


def maximum(x: Lanes, floor: Number) -> Lanes:
    """NaN in ``x`` stays NaN, here and in `minimum`."""
    return where(x < floor, floor, x)


def minimum(x: Lanes, ceiling: Number) -> Lanes:
    return where(x > ceiling, ceiling, x)


def clip(x: Lanes, floor: Number, ceiling: Number) -> Lanes:
    return minimum(maximum(x, floor), ceiling)


def is_finite(x: Lanes) -> Lanes:
    return abs(x) < float("inf")


def flag(condition: Lanes) -> Lanes:
    return where(condition, 1.0, 0.0)


def convert(x: Lanes, precision: ir.Type) -> Lanes:
    """Lanes that become a pair are repeated, and a pair that becomes lanes is added up."""
    if x.raw.type == precision:
        return x
    if precision == PAIRED:
        single = convert(x, SINGLE)
        return _shuffled(single, single, range(2 * WIDTH))
    if x.raw.type == PAIRED:
        halves = (_shuffled(x, x, range(first, first + WIDTH)) for first in (0, WIDTH))
        return _arithmetic("fadd", *(convert(half, precision) for half in halves))
    change = _now.builder.fptrunc if precision == SINGLE else _now.builder.fpext
    return Lanes(change(x.raw, precision))


def _shuffled(x: Lanes, y: Lanes, picks: Sequence[int]) -> Lanes:
    """These lanes of ``x`` followed by ``y``."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), list(picks))
    return Lanes(_now.builder.shuffle_vector(x.raw, y.raw, mask))


def _bit_layout() -> tuple[Callable[[int], ir.Constant], ir.Type, int, int]:
    size, mantissa, bias = by_precision((32, 23, 127), (64, 52, 1023))
    kind = ir.VectorType(ir.IntType(size), _now.precision.count)
    return lambda n: ir.Constant(kind, [n] * kind.count), kind, mantissa, bias


def nearest_power_of_two(x: Lanes) -> tuple[Lanes, Lanes]:
    """k = round(x), and 2 to the power k, which must be a normal number."""
    constant, integers, mantissa, bias = _bit_layout()
    # Adding this leaves the biased exponent in the lowest bits.
    shifter = 1.5 * 2.0**mantissa + bias
    shifted = x + shifter
    bits = _now.builder.shl(_now.builder.bitcast(shifted.raw, integers), constant(mantissa))
    return shifted - shifter, Lanes(_now.builder.bitcast(bits, _now.precision))


def split_exponent(x: Lanes) -> tuple[Lanes, Lanes]:
    """m from √½ to √2, and k, with x = m 2ᵏ, for a positive normal x."""
    constant, integers, mantissa, bias = _bit_layout()
    builder = _now.builder
    root_half = ((bias - 1) << mantissa) + int((2**0.5 - 1) * 2**mantissa)
    bits = builder.bitcast(x.raw, integers)
    exponent = builder.ashr(builder.sub(bits, constant(root_half)), constant(mantissa))
    rest = builder.sub(bits, builder.shl(exponent, constant(mantissa)))
    short = builder.trunc(exponent, ir.VectorType(ir.IntType(32), integers.count))
    return (
        Lanes(builder.bitcast(rest, _now.precision)),
        Lanes(builder.sitofp(short, _now.precision)),
    )


def across(x: Lanes, combine: Callable[[Lanes, Lanes], Lanes]) -> Lanes:
    """All lanes combined, in every lane."""
    for distance in (WIDTH >> level for level in range(1, WIDTH.bit_length())):
        x = combine(Lanes(x.raw), _shuffled(x, x, [lane ^ distance for lane in range(WIDTH)]))
    return x


def _integer(n: Count) -> ir.Value:
    return n.raw if isinstance(n, Index) else _INT(int(n))


class Index:
    """One integer, known only at run time."""

    def __init__(self, raw: ir.Value) -> None:
        self.raw = raw

    def __add__(self, other: Count) -> "Index":
        return Index(_now.builder.add(self.raw, _integer(other)))

    def __sub__(self, other: Count) -> "Index":
        return Index(_now.builder.sub(self.raw, _integer(other)))

    def __mul__(self, other: Count) -> "Index":
        return Index(_now.builder.mul(self.raw, _integer(other)))

    def __floordiv__(self, other: Count) -> "Index":
        return Index(_now.builder.udiv(self.raw, _integer(other)))

    def equals(self, other: Count) -> "Index":
        same = _now.builder.icmp_signed("==", self.raw, _integer(other))
        return Index(_now.builder.zext(same, _INT))

    __radd__, __rmul__ = __add__, __mul__


def any_lane(condition: Lanes) -> Index:
    """Not zero if the condition holds in any lane."""
    bits = _now.builder.bitcast(condition.raw, ir.IntType(condition.raw.type.count))
    return Index(_now.builder.zext(bits, _INT))


@contextmanager
def branch(condition: Index) -> Iterator[None]:
    """Run the block only where the index is not zero."""
    with _now.builder.if_then(_now.builder.icmp_signed("!=", condition.raw, _INT(0))):
        yield


def computed_if(condition: Index, function: Callable[[], Sequence[Number]]) -> list[Number]:
    """The results of ``function`` if the index is not zero. Otherwise zeros, at no cost."""
    builder = _now.builder
    before = builder.block
    with branch(condition):
        results = [None if _is(result, 0) else _raw(result) for result in function()]
        inside = builder.block

    def merged(result: ir.Value) -> Lanes:
        either = builder.phi(result.type)
        either.add_incoming(result, inside)
        either.add_incoming(_raw(0.0), before)
        return Lanes(either)

    return [0.0 if result is None else merged(result) for result in results]


def span(first: Count, stop: Count, *, proceed: Callable[[], Index] | None = None) -> Iterator[Any]:
    """Like ``range``: unrolled for Python integers, and otherwise a run-time loop.

    ``proceed`` is asked before each turn, and ends the loop by giving zero.
    """
    if isinstance(first, int) and isinstance(stop, int) and proceed is None:
        yield from range(first, stop)
        return
    builder = _now.builder
    entry = builder.block
    head, body, end = (builder.append_basic_block(name) for name in ("head", "body", "end"))
    builder.branch(head)
    builder.position_at_end(head)
    counter = builder.phi(_INT)
    counter.add_incoming(_integer(first), entry)
    more = builder.icmp_signed("<", counter, _integer(stop))
    if proceed is not None:
        more = builder.and_(more, builder.icmp_signed("!=", proceed().raw, _INT(0)))
    builder.cbranch(more, body, end)
    builder.position_at_end(body)
    yield Index(counter)
    counter.add_incoming(builder.add(counter, _INT(1)), builder.block)
    builder.branch(head).set_metadata("llvm.loop", _not_unrolled(builder.module))
    builder.position_at_end(end)


def _not_unrolled(module: ir.Module) -> ir.MDValue:
    """Unrolling run-time loops would double the time to compile, for nothing."""
    option = module.add_metadata(["llvm.loop.unroll.disable"])
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, option)
    return loop


def at_run_time(n: int) -> Index:
    """A bound that keeps `span` from unrolling."""
    return Index(_INT(n))


def _allocate(kind: ir.Type, size: int) -> ir.Value:
    builder = _now.builder
    block = builder.block
    builder.position_at_start(builder.function.entry_basic_block)
    slot = builder.alloca(ir.ArrayType(kind, size))
    builder.position_at_end(block)
    slot.type = POINTER  # llvmlite still gives it a type, unless told otherwise at import
    return slot


class Rows:
    """Consecutive `Lanes` in memory, converted to and from the present precision."""

    def __init__(self, pointer: ir.Value, precision: ir.Type) -> None:
        self.precision, self._pointer = precision, pointer

    @classmethod
    def local(cls, size: int) -> "Rows":
        """On the stack, or in registers if every index is known at compile time."""
        return cls(_allocate(_now.precision, size), _now.precision)

    def _address(self, index: Count) -> ir.Value:
        steps = [_integer(index)]
        return _now.builder.gep(self._pointer, steps, inbounds=True, source_etype=self.precision)

    def after(self, count: Count) -> "Rows":
        return Rows(self._address(count), self.precision)

    def scratch(self, length: Count) -> "Rows":
        """Room for the present precision: `local` if the length is known, or else this memory."""
        known = isinstance(length, int)
        return Rows.local(length) if known else Rows(self._pointer, _now.precision)

    def __getitem__(self, index: Count) -> Lanes:
        stored = _now.builder.load(self._address(index), align=4, typ=self.precision)
        return convert(Lanes(stored), _now.precision)

    def __setitem__(self, index: Count, value: Number) -> None:
        stored = convert(Lanes(_raw(value)), self.precision)
        _now.builder.store(stored.raw, self._address(index), align=4)


class PairedRows:
    """Two `Rows` in single precision, read side by side."""

    def __init__(self, first: Rows, second: Rows) -> None:
        self._both = first, second

    def __getitem__(self, index: Count) -> Lanes:
        with emitting(precision=SINGLE):
            first, second = (rows[index] for rows in self._both)
        return _shuffled(first, second, range(2 * WIDTH))
