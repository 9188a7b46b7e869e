"""What the soak does to a station."""

import random
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from edgehsi.transport.control_client import send_command
from edgehsi.transport.subscriber import Subscriber
from edgehsi_sim.camera.device import SimulatedCamera

_MAX_IDLE_SUBSCRIBERS = 3
_SUBSCRIBERS_ADDED = 2  # at a time
_UNPLUGGED_S = 0.3


class Disturbances:
    """Disturbs a running station with camera faults, model swaps, and subscribers that connect but never read.

    Each round does every kind once, in a seeded order. `bus` and `control` are the station's endpoints, and it is
    taken to have started with the first of `models`.
    """

    def __init__(self, camera: SimulatedCamera, bus: str, control: str, models: Sequence[Path], seed: int) -> None:
        self.done: Counter[str] = Counter()
        """How often each kind has been done."""
        self._camera = camera
        self._bus = bus
        self._control = control
        self._models = models
        self._random = random.Random(seed)
        self._subscribers: list[Subscriber] = []
        self._left_in_round: list[str] = []
        self._kinds: dict[str, Callable[[], None]] = {
            "lost frame": lambda: camera.strike("lose"),
            "incomplete frame": lambda: camera.strike("incomplete"),
            "stalled camera": lambda: camera.strike("stall"),
            "unplugged camera": self._unplug_briefly,
            "subscriber came": self._add_subscribers,
            "subscriber went": self._remove_subscriber,
            "model swap": self._swap_model,
        }

    def pause_s(self, mean_s: float) -> float:
        """Draw the time to wait before the next disturbance."""
        return self._random.uniform(0.5, 1.5) * mean_s

    def disturb(self) -> None:
        """Do the next disturbance."""
        if not self._left_in_round:
            self._left_in_round = self._random.sample(list(self._kinds), len(self._kinds))
        kind = self._left_in_round.pop()
        self._kinds[kind]()
        self.done[kind] += 1

    @property
    def has_done_all(self) -> bool:
        """Whether every kind has been done at least once."""
        return len(self.done) == len(self._kinds)

    @property
    def idle_subscribers(self) -> int:
        """How many idle subscribers are connected. Each costs the station a file descriptor."""
        return len(self._subscribers)

    def close(self) -> None:
        """Disconnect the idle subscribers."""
        while self._subscribers:
            self._remove_subscriber()

    def _unplug_briefly(self) -> None:
        self._camera.unplug()
        time.sleep(_UNPLUGGED_S)
        self._camera.replug()

    def _add_subscribers(self) -> None:
        room = _MAX_IDLE_SUBSCRIBERS - len(self._subscribers)
        for _ in range(min(_SUBSCRIBERS_ADDED, room)):
            self._subscribers.append(Subscriber(self._bus))

    def _remove_subscriber(self) -> None:
        if self._subscribers:
            self._subscribers.pop(0).close()

    def _swap_model(self) -> None:
        next_model = self._models[(self.done["model swap"] + 1) % len(self._models)]
        send_command(self._control, "model", path=str(next_model))
