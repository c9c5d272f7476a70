"""The inner loops of a pass: masked rows into a block, and a block times a few vectors."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from funcreg.compiled import kernel, read_only

_LANES = 8
_TILE = 1024  # columns, which stay in the cache for all vectors
FEW_VECTORS = 16  # up to here, BLAS takes longer to rearrange a block than to multiply it


class Route(NamedTuple):
    """From columns of a source to those of a block: as (from, to), pieces of eight in a row, and the others."""

    pieces: np.ndarray
    singles: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray) -> "Route":
        return cls._of(np.asarray(columns, np.int64).tobytes())

    @classmethod
    @lru_cache(maxsize=4)  # every shard asks, in every pass
    def _of(cls, packed: bytes) -> "Route":
        """The last piece of a run overlaps the one before."""
        columns = np.frombuffer(packed, np.int64)
        at = np.arange(len(columns))
        starts = np.flatnonzero(np.diff(columns, prepend=-2) != 1)
        lengths = np.diff(starts, append=len(columns))
        first, length = np.repeat(starts, lengths), np.repeat(lengths, lengths)
        is_long = length >= _LANES
        pieces = np.minimum(at, first + length - _LANES)[is_long & ((at - first) % _LANES == 0)]
        return cls(*(np.column_stack([columns[to], to]).astype(np.uint32) for to in (pieces, at[~is_long])))


def decode(array: np.ndarray, rows: np.ndarray, route: Route, centre: np.ndarray, out: np.ndarray, first: int) -> None:
    """Write some rows of an array of half, single or double precision, less ``centre``, from column ``first`` on."""
    is_half = array.dtype == np.float16  # which numba knows only by its bits
    values = read_only(array.view(np.uint16) if is_half else array)
    _decode(values, _halves() if is_half else _halves()[:0], np.array(rows, np.int64), *route, centre, out, first)


@cache
def _halves() -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)


def _from_half(builder: Any, bits: Any) -> Any:
    """By integer arithmetic, since not every processor has an instruction for it."""
    words = ir.VectorType(ir.IntType(32), _LANES)
    floats = ir.VectorType(ir.FloatType(), _LANES)
    bits = builder.zext(bits, words)
    size = builder.and_(bits, words(0x7FFF))
    shifted = builder.shl(size, words(13))
    normal = builder.add(shifted, words(0x38000000))
    tiny = builder.bitcast(builder.fmul(builder.sitofp(size, floats), floats(2.0**-24)), words)
    found = builder.select(builder.icmp_signed("<", size, words(0x0400)), tiny, normal)
    unbounded = builder.or_(shifted, words(0x7F800000))
    found = builder.select(builder.icmp_signed(">", size, words(0x7BFF)), unbounded, found)
    return builder.bitcast(builder.or_(found, builder.shl(builder.and_(bits, words(0x8000)), words(16))), floats)


@intrinsic
def _move_piece(_: Any, row: Any, start: Any, centre: Any, target: Any, to: Any) -> tuple:
    """``target[to:][:8] = row[start:][:8] - centre[to:][:8]``. Numba would not make vectors of so short a loop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def address(array: int, index: int) -> Any:
            kind = signature.args[array]
            data = context.make_array(kind)(context, builder, arguments[array]).data
            at = context.cast(builder, arguments[index], signature.args[index], types.intp)
            vector = ir.VectorType(context.get_data_type(kind.dtype), _LANES)
            return builder.bitcast(builder.gep(data, [at]), vector.as_pointer())

        values = builder.load(address(0, 1), align=1)
        if row.dtype == types.uint16:
            values = _from_half(builder, values)
        middle = builder.load(address(2, 4), align=1)
        if values.type != middle.type:
            values = (builder.fpext if centre.dtype == types.float64 else builder.fptrunc)(values, middle.type)
        builder.store(builder.fsub(values, middle), address(3, 4), align=1)
        return context.get_dummy_value()

    return types.none(row, start, centre, target, to), generate


@kernel
def _decode(
    values: np.ndarray,
    halves: np.ndarray,
    rows: np.ndarray,
    pieces: np.ndarray,
    singles: np.ndarray,
    centre: np.ndarray,
    out: np.ndarray,
    first: int,
) -> None:
    for i in range(len(rows)):
        row = values[rows[i]]
        target = out[i, first:]
        for k in range(len(pieces)):
            _move_piece(row, pieces[k, 0], centre, target, pieces[k, 1])  # type: ignore[call-arg]
        for k in range(len(singles)):
            value = row[singles[k, 0]]
            to = singles[k, 1]
            target[to] = (halves[int(value)] if len(halves) else value) - centre[to]


@kernel
def score(block: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """``coef @ block.T``, by four rows and two vectors at a time. Past the end, the last of each is repeated."""
    rows, vectors = len(block), len(coef)
    out = np.zeros((vectors + 1, rows + 3))
    for start in range(0, block.shape[1], _TILE):
        stop = start + _TILE
        for k in range(0, vectors, 2):
            u, v = coef[k, start:stop], coef[min(k + 1, vectors - 1), start:stop]
            for i in range(0, rows, 4):
                a, b = block[i, start:stop], block[min(i + 1, rows - 1), start:stop]
                c, d = block[min(i + 2, rows - 1), start:stop], block[min(i + 3, rows - 1), start:stop]
                ua = ub = uc = ud = va = vb = vc = vd = block.dtype.type(0)
                for j in range(len(u)):
                    ua += u[j] * a[j]
                    ub += u[j] * b[j]
                    uc += u[j] * c[j]
                    ud += u[j] * d[j]
                    va += v[j] * a[j]
                    vb += v[j] * b[j]
                    vc += v[j] * c[j]
                    vd += v[j] * d[j]
                for at, (one, other) in enumerate(((ua, va), (ub, vb), (uc, vc), (ud, vd))):
                    out[k, i + at] += one
                    out[k + 1, i + at] += other
    return out[:vectors, :rows]


@kernel
def accumulate(block: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """``sums += weights @ block``, by eight rows at a time. Past the end, the last is repeated with no weight."""
    last = len(block) - 1
    padded = np.zeros((len(weights), last + 8), block.dtype)
    for k in range(len(weights)):
        for i in range(last + 1):
            padded[k, i] = weights[k, i]
    for start in range(0, block.shape[1], _TILE // 2):
        stop = start + _TILE // 2
        for i in range(0, last + 1, 8):
            a, b = block[i, start:stop], block[min(i + 1, last), start:stop]
            c, d = block[min(i + 2, last), start:stop], block[min(i + 3, last), start:stop]
            e, f = block[min(i + 4, last), start:stop], block[min(i + 5, last), start:stop]
            g, h = block[min(i + 6, last), start:stop], block[min(i + 7, last), start:stop]
            for k in range(len(weights)):
                total = sums[k, start:stop]
                wa, wb, wc, wd = padded[k, i], padded[k, i + 1], padded[k, i + 2], padded[k, i + 3]
                we, wf, wg, wh = padded[k, i + 4], padded[k, i + 5], padded[k, i + 6], padded[k, i + 7]
                for j in range(len(total)):
                    total[j] += (
                        wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j] + we * e[j] + wf * f[j] + wg * g[j] + wh * h[j]
                    )
