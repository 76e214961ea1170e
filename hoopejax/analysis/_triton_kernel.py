"""The iteration of `_newton_schulz` as one Triton kernel, which keeps a point's matrices on the chip.

Importing this needs the `triton` extra.
"""
# pyright: reportMissingImports=false, reportInvalidTypeForm=false

import jax
import jax_triton
import triton
import triton.language as tl
from jaxtyping import Array, Float


@triton.jit
def _iterate(
    matrices: tl.tensor,
    vectors: tl.tensor,
    results: tl.tensor,
    size: tl.constexpr,
    count: tl.constexpr,
    padded_size: tl.constexpr,
    padded_count: tl.constexpr,
    rounding: tl.constexpr,
    enough: tl.constexpr,
) -> None:
    point = tl.program_id(0).to(tl.int64)
    row, column = tl.arange(0, padded_size)[:, None], tl.arange(0, padded_size)[None, :]
    which = tl.arange(0, padded_count)[None, :]
    places, inside = point * size * count + row * count + which, (row < size) & (which < count)
    rest = tl.load(matrices + point * size * size + row * size + column, (row < size) & (column < size), 0.0)
    moved = tl.load(vectors + places, inside, 0.0)

    norm = tl.sqrt_rn(tl.sum(rest * rest))
    diagonal = tl.maximum(1.0, rounding * norm)
    top = diagonal + norm
    rest, low = (rest + tl.where(row == column, diagonal, 0.0)) / top, tl.sqrt_rn(diagonal / top)
    while low < enough:  # Three passes in TF32 have the precision of float32.
        scale = tl.sqrt_rn(3.0 / (1.0 + low + low * low))
        low = scale * low * (3.0 - scale * scale * low * low) / 2.0
        factor = scale / 2.0 * (tl.where(row == column, 3.0, 0.0) - scale * scale * rest)
        moved = tl.dot(factor, moved, input_precision="tf32x3")
        rest = tl.dot(factor, tl.dot(rest, factor, input_precision="tf32x3"), input_precision="tf32x3")
    middle = (1.0 + low * low) / 2.0
    rest = tl.where(row == column, 1.0, 0.0) - rest / middle
    result = moved + 5.0 / 6.0 * tl.dot(rest, moved, input_precision="tf32x3")
    result = moved + 3.0 / 4.0 * tl.dot(rest, result, input_precision="tf32x3")
    result = moved + 1.0 / 2.0 * tl.dot(rest, result, input_precision="tf32x3")
    tl.store(results + places, result / tl.sqrt_rn(top * middle), inside)


def launch(
    matrices: Float[Array, "batch size size"], vectors: Float[Array, "batch size count"], rounding: float, enough: float
) -> Float[Array, "batch size count"]:
    """One program for each matrix. Triton's products need powers of two, from 16 on."""
    batch, size, count = vectors.shape
    padded_size, padded_count = (max(16, triton.next_power_of_2(length)) for length in (size, count))
    return jax_triton.triton_call(
        matrices,
        vectors,
        kernel=_iterate,
        out_shape=jax.ShapeDtypeStruct(vectors.shape, vectors.dtype),
        grid=(batch,),
        num_warps=padded_size // 16,
        num_stages=1,
        size=size,
        count=count,
        padded_size=padded_size,
        padded_count=padded_count,
        rounding=rounding,
        enough=enough,
    )
