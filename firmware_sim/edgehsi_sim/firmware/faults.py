"""What can go wrong with a frame, drawn from a seed and counted."""

import random
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from enum import StrEnum

from edgehsi.core.errors import InputError, suggest

_MAX_STRAY_BYTES = 4


class Fault(StrEnum):
    """The things that can happen to one frame."""

    LOST = "lost"  # nothing is sent
    INCOMPLETE = "incomplete"  # it ends early
    CORRUPT = "corrupt"  # one byte is changed
    EXTRA = "extra"  # stray bytes appear inside it
    STALLED = "stalled"  # it pauses half-way, then goes on
    UNPLUGGED = "unplugged"  # the device vanishes half-way, and comes back later


class Faults:
    """Decides which of a device's frames meet which fault, and counts them.

    `script` fixes the faults of the next frames, with None for a frame that stays intact. Once it is used up, `rates`
    gives each fault's chance for a frame. A stall lasts `stall_s`, and an unplugged device is back after `away_s`.
    """

    def __init__(
        self,
        rates: Mapping[Fault, float] | None = None,
        seed: int = 0,
        *,
        script: Iterable[Fault | None] = (),
        stall_s: float = 0.5,
        away_s: float = 2.0,
    ) -> None:
        self.script = deque(script)
        self.stall_s = stall_s
        self.away_s = away_s
        self.sent = 0
        """The number of frames that the device made, whatever then became of them."""
        self.injected: Counter[Fault] = Counter()
        self._rates = dict(rates or {})
        self._random = random.Random(seed)

    def strike(self, frame: bytes) -> tuple[Fault | None, bytes, bytes]:
        """Count a frame and apply the next fault to it.

        Returns the fault (None if the frame stays intact), the bytes to send now, and those to send after a stall.
        """
        fault = self.script.popleft() if self.script else self._draw()
        self.sent += 1
        if fault is None:
            return None, frame, b""

        self.injected[fault] += 1
        if fault is Fault.CORRUPT:
            changed = bytearray(frame)
            position = self._random.randrange(len(frame))
            changed[position] ^= self._random.randrange(1, 256)
            return fault, bytes(changed), b""

        cut = self._random.randrange(1, max(2, len(frame)))
        head = frame[:cut]
        tail = frame[cut:]
        if fault is Fault.EXTRA:
            stray = self._random.randbytes(self._random.randint(1, _MAX_STRAY_BYTES))
            return fault, head + stray + tail, b""
        if fault is Fault.LOST:
            return fault, b"", b""
        if fault is Fault.STALLED:
            return fault, head, tail
        return fault, head, b""  # incomplete or unplugged

    def _draw(self) -> Fault | None:
        intact_chance = 1 - min(1, sum(self._rates.values()))
        outcomes = [None, *self._rates]
        chances = [intact_chance, *self._rates.values()]
        return self._random.choices(outcomes, chances)[0]

    def __str__(self) -> str:
        text = f"{self.sent} frames sent"
        if self.injected:
            faults = ", ".join(f"{count} {fault}" for fault, count in self.injected.items())
            text += f", of which {faults}"
        return text


def parse_rates(texts: Iterable[str]) -> dict[Fault, float]:
    """Read values of --fault, such as `corrupt=0.05`. Raises InputError for an unknown fault or a bad chance."""
    rates = {}
    for text in texts:
        name, _, chance = text.partition("=")
        if name not in list(Fault):
            raise InputError(f"--fault: there is no fault {name!r}. {suggest(name, map(str, Fault))}")
        try:
            rates[Fault(name)] = float(chance)
        except ValueError:
            raise InputError(f"--fault: expected a chance, as in {name}=0.05, but found {text!r}.") from None
    if not (all(chance >= 0 for chance in rates.values()) and sum(rates.values()) <= 1):
        raise InputError("--fault: expected chances of 0 or more that add up to 1 at most. Change them.")
    return rates
