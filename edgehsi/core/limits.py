"""Sizes past which input is refused at once. All lie well above real use."""

from edgehsi.core.errors import InputError

MAX_BANDS = 16_384
MAX_SAMPLES = 262_144
MAX_LINE_BYTES = 1 << 30
MAX_THREADS = 256
MAX_LABEL = 65_535
MAX_CLASSES = 20_000
MAX_CELLS = 50_000_000
MAX_HEADER_BYTES = 16 << 20
MAX_MODEL_BYTES = 1 << 30

MAX_REFLECTANCE = 2
"""The largest plausible reflectance. Larger values are taken to be in other units."""


def check_limit(subject: object, what: str, found: int, limit: int) -> None:
    """Raise InputError if `found` exceeds `limit`. The message names `subject`, and `what` is the thing counted."""
    if found > limit:
        raise InputError(f"{subject}: {found:,} {what} is past the limit of {limit:,}. Check that it is not damaged.")
