"""Whether a page is open. One that is asks for news many times a second."""

import math
import time

_ABSENT_AFTER_S = 3


class ClientActivity:
    def __init__(self) -> None:
        self._seen_s = -math.inf

    def note(self) -> None:
        self._seen_s = time.monotonic()

    @property
    def is_watched(self) -> bool:
        return time.monotonic() - self._seen_s < _ABSENT_AFTER_S
