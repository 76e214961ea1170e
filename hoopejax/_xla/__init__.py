"""Every workaround for a compiler. Each changes the speed only. Other folders import from here alone."""

from ._fusion import computed_once, keep_in_memory
from ._kernels import one_kernel
from ._lanes import vmap_last
from ._recomputed import recompute_for_gradient
from ._sums import dot, total

__all__ = ["computed_once", "dot", "keep_in_memory", "one_kernel", "recompute_for_gradient", "total", "vmap_last"]
