"""What the soak does to a station."""

import random
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from edgehsi.transport.control_client import send_command
from edgehsi.transport.subscriber import Subscriber
from edgehsi_sim.camera.device import SimulatedCamera

_MAX_VISITORS = 3
_AWAY_S = 0.3


class Disturbances:
    """Each round does every kind once, in a seeded order. Visitors subscribe and then never read."""

    def __init__(self, camera: SimulatedCamera, bus: str, control: str, models: Sequence[Path], seed: int) -> None:
        self.done: Counter[str] = Counter()
        self._camera = camera
        self._bus = bus
        self._control = control
        self._models = models
        self._random = random.Random(seed)
        self._visitors = list[Subscriber]()
        self._round: list[str] = []
        self._kinds: dict[str, Callable[[], None]] = {
            "lost frame": lambda: camera.strike("lose"),
            "incomplete frame": lambda: camera.strike("incomplete"),
            "stalled camera": lambda: camera.strike("stall"),
            "unplugged camera": self._unplug,
            "subscriber came": self._come,
            "subscriber went": self._go,
            "model swap": self._swap,
        }

    def pause_s(self, mean_s: float) -> float:
        return self._random.uniform(0.5, 1.5) * mean_s

    def disturb(self) -> None:
        self._round = self._round or self._random.sample(list(self._kinds), len(self._kinds))
        kind = self._round.pop()
        self._kinds[kind]()
        self.done[kind] += 1

    @property
    def has_done_all(self) -> bool:
        return len(self.done) == len(self._kinds)

    @property
    def visitors(self) -> int:
        return len(self._visitors)

    def close(self) -> None:
        while self._visitors:
            self._go()

    def _unplug(self) -> None:
        self._camera.unplug()
        time.sleep(_AWAY_S)
        self._camera.replug()

    def _come(self) -> None:
        for _ in range(min(2, _MAX_VISITORS - len(self._visitors))):
            self._visitors.append(Subscriber(self._bus))

    def _go(self) -> None:
        if self._visitors:
            self._visitors.pop(0).close()

    def _swap(self) -> None:
        send_command(self._control, "model", path=str(self._models[(self.done["model swap"] + 1) % len(self._models)]))
