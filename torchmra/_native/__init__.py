"""What the compiled CPU kernels are built from."""

from .fft import fft, fft_radices, store_product
from .simd import (
    LANES,
    Vector,
    add_conjugate_product,
    add_product,
    exp,
    load,
    load_complex,
    log,
    maximum,
    splat,
    store,
    total,
    vectors,
)
from .threads import kernel, split, use_kernels
from .tiles import TILE, WIDTH, add_matmul, gather, real_parts, transpose

__all__ = [
    "LANES",
    "TILE",
    "WIDTH",
    "Vector",
    "add_conjugate_product",
    "add_matmul",
    "add_product",
    "exp",
    "fft",
    "fft_radices",
    "gather",
    "kernel",
    "load",
    "load_complex",
    "log",
    "maximum",
    "real_parts",
    "splat",
    "split",
    "store",
    "store_product",
    "total",
    "transpose",
    "use_kernels",
    "vectors",
]
