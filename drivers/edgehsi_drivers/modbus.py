"""`modbus://`: a read-only Modbus TCP server with a coil for each lane. docs/sorting.md has its map."""

import asyncio
import re
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from typing import Any

from edgehsi.core.errors import import_extra
from edgehsi.plugins import Address, DeviceError, InputError, Pulse, Settings, Vitals, clock_ns, parse_settings

MAP_VERSION = 1

_TARGET = re.compile(r"(?:(?P<host>[\w.-]*):)?(?P<port>\d{1,5})|(?P<bare>[\w.-]*)", re.ASCII)
_READ_BITS = (1, 2)
_READ_REGISTERS = (3, 4)
_STOPPED, _SORTING, _BLIND, _PAUSED = range(4)
_BEAT_NS = 100_000_000
_LINGER_S = 0.3  # a client that polls must get to read the closed valves


class ModbusOutput:
    """Coils are worked out when they are read, so they are as punctual as the client's polling."""

    def __init__(self, address: Address) -> None:
        parse_settings(Settings, address.options, address)
        found = _TARGET.fullmatch(address.target)
        if not found or int(found["port"] or 0) > 65535:
            raise InputError(f"{address}: expected modbus://HOST:PORT to listen on, such as modbus://:5020.")
        self._host = found["host"] or found["bare"] or "127.0.0.1"
        self._port = int(found["port"] or 502)
        self._server, self._simulator, self._constants = (
            import_extra(f"pymodbus.{name}", "modbus", "A Modbus output")
            for name in ("server", "simulator", "constants")
        )
        self._pulses: list[deque[Pulse]] = []
        self._lock = threading.Lock()
        self._vitals = Vitals()
        self._is_shut = False
        self._reads = 0
        self._listening: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()
        self._thread = threading.Thread(target=self._run, name="modbus", daemon=True)

    def start(self, lanes: int, vitals: Vitals) -> None:
        self._pulses = [deque() for _ in range(lanes)]
        self._vitals = vitals
        self._thread.start()
        self._listening.result(timeout=30)

    def fire(self, pulses: Sequence[Pulse]) -> None:
        now_ns = clock_ns()
        with self._lock:
            for pulse in pulses:
                coming = self._pulses[pulse.lane]
                _forget_ended(coming, now_ns)
                coming.append(pulse)

    def shut(self) -> None:
        self._is_shut = True

    def trouble(self) -> str | None:
        return None

    def facts(self) -> Mapping[str, Any]:
        return {"url": f"modbus://{self._host}:{self._port}", "reads": self._reads}

    def close(self) -> None:
        self.shut()
        if self._thread.is_alive() and not self._listening.exception(timeout=30):
            time.sleep(_LINGER_S if self._reads else 0)
            loop, finished = self._listening.result()
            loop.call_soon_threadsafe(finished.set)
            self._thread.join(timeout=5)

    def _is_running(self) -> bool:
        return not self._is_shut and self._vitals.is_alive

    def _coil_words(self) -> list[int]:
        now_ns = clock_ns()
        words = [0] * -(-len(self._pulses) // 16)
        with self._lock:
            for lane, coming in enumerate(self._pulses if self._is_running() else ()):
                _forget_ended(coming, now_ns)
                if coming and coming[0].on_ns <= now_ns:
                    words[lane // 16] |= 1 << lane % 16
        return words

    def _registers(self) -> list[int]:
        vitals = self._vitals
        state = (_PAUSED if vitals.paused else _BLIND if vitals.blind else _SORTING) if self._is_running() else _STOPPED
        counters = (vitals.objects, vitals.ejected, vitals.pulses, vitals.late, vitals.blind_lines)
        words = [word for count in counters for word in divmod(count % (1 << 32), 1 << 16)]
        return [MAP_VERSION, vitals.alive_ns // _BEAT_NS % (1 << 16), state, len(self._pulses), *words]

    async def _answer(self, function: int, _first: int, _at: int, _count: int, words: list[int], _new: object) -> Any:
        if function not in _READ_BITS + _READ_REGISTERS:
            return self._constants.ExcCodes.ILLEGAL_FUNCTION
        fresh = self._coil_words() if function in _READ_BITS else self._registers()
        words[: len(fresh)] = fresh
        self._reads += 1
        return None

    def _run(self) -> None:
        try:
            asyncio.run(self._serve())
        except Exception as error:
            if self._listening.done():
                raise
            self._listening.set_exception(error)

    async def _serve(self) -> None:
        data = self._simulator.SimData
        kinds = self._simulator.DataType
        bits = [[data(0, values=[False] * 16 * len(self._coil_words()), datatype=kinds.BITS)] for _ in _READ_BITS]
        words = [[data(0, values=self._registers(), datatype=kinds.REGISTERS)] for _ in _READ_REGISTERS]
        device = self._simulator.SimDevice(0, (*bits, *words), action=self._answer)  # 0 answers to any unit id
        server = self._server.ModbusTcpServer(device, address=(self._host, self._port))
        try:
            await server.serve_forever(background=True)
        except RuntimeError as error:
            raise DeviceError(
                f"{self.facts()['url']}: cannot listen there. Use an address of this machine and a free port; "
                "those below 1024 need privileges."
            ) from error
        self._port, finished = server.transport.sockets[0].getsockname()[1], asyncio.Event()
        self._listening.set_result((asyncio.get_running_loop(), finished))
        await finished.wait()
        await server.shutdown()


def _forget_ended(pulses: deque[Pulse], now_ns: int) -> None:
    while pulses and pulses[0].off_ns <= now_ns:
        pulses.popleft()


def open_ejector(address: Address) -> ModbusOutput:
    return ModbusOutput(address)
