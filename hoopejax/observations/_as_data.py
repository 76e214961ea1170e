"""The former name of `_padding`."""

from ._padding import pad_to, padded_size  # noqa: F401
