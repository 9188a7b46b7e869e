"""What can go wrong with a frame, drawn from a seed and counted."""

import random
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from enum import StrEnum

from edgehsi.core.errors import InputError, suggest


class Fault(StrEnum):
    LOST = "lost"  # nothing is sent
    INCOMPLETE = "incomplete"  # it ends early
    CORRUPT = "corrupt"  # one byte is changed
    EXTRA = "extra"  # stray bytes appear inside it
    STALLED = "stalled"  # it pauses half-way, then goes on
    UNPLUGGED = "unplugged"  # the device vanishes half-way, and comes back later


class Faults:
    """`rates` is each fault's chance for a frame. `script` fixes the fate of the next frames, with None for sound."""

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
        """Every frame that the device made, whatever then became of it."""
        self.injected: Counter[Fault] = Counter()
        self._rates = dict(rates or {})
        self._random = random.Random(seed)

    def strike(self, frame: bytes) -> tuple[Fault | None, bytes, bytes]:
        """Count a frame and decide its fate. Returns that, the bytes to send now, and those to send after a stall."""
        fault = self.script.popleft() if self.script else self._draw()
        self.sent += 1
        if fault is None:
            return None, frame, b""
        self.injected[fault] += 1
        if fault is Fault.CORRUPT:
            changed = bytearray(frame)
            changed[self._random.randrange(len(frame))] ^= self._random.randrange(1, 256)
            return fault, bytes(changed), b""
        cut = self._random.randrange(1, max(2, len(frame)))
        if fault is Fault.EXTRA:
            return fault, frame[:cut] + self._random.randbytes(self._random.randint(1, 4)) + frame[cut:], b""
        return fault, b"" if fault is Fault.LOST else frame[:cut], frame[cut:] if fault is Fault.STALLED else b""

    def _draw(self) -> Fault | None:
        chances = [1 - min(1, sum(self._rates.values())), *self._rates.values()]
        return self._random.choices([None, *self._rates], chances)[0]

    def __str__(self) -> str:
        faults = ", ".join(f"{count} {fault}" for fault, count in self.injected.items())
        return f"{self.sent} frames sent" + (f", of which {faults}" if faults else "")


def parse_rates(texts: Iterable[str]) -> dict[Fault, float]:
    """Read words such as `corrupt=0.05`."""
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
