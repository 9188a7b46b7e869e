"""`modbus://`: a read-only Modbus TCP server with a coil for each lane. docs/sorting.md has its map."""

import asyncio
import re
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from types import ModuleType
from typing import Any

from edgehsi.core.errors import import_extra
from edgehsi.plugins import Address, DeviceError, InputError, Pulse, Settings, Vitals, clock_ns, parse_settings

MAP_VERSION = 1
"""The version of the register map, which register 0 holds."""

_TARGET = re.compile(r"(?:(?P<host>[\w.-]*):)?(?P<port>\d{1,5})|(?P<bare>[\w.-]*)", re.ASCII)
_DEFAULT_PORT = 502
_COILS_PER_WORD = 16

# Modbus function codes.
_READ_BITS = (1, 2)  # coils, discrete inputs
_READ_REGISTERS = (3, 4)  # holding registers, input registers

# The values of the state register.
_STOPPED = 0
_SORTING = 1
_BLIND = 2
_PAUSED = 3

_HEARTBEAT_NS = 100_000_000
_LINGER_S = 0.3  # a client that polls must get to read the closed valves


class ModbusOutput:
    """An `Ejector` that a PLC polls over Modbus TCP. The server runs on a thread of its own.

    Coils are worked out when they are read, so they are as punctual as the client's polling.
    """

    def __init__(self, address: Address) -> None:
        parse_settings(Settings, address.options, address)  # there are no options, so this refuses any
        found = _TARGET.fullmatch(address.target)
        if not found or int(found["port"] or 0) > 65535:
            raise InputError(f"{address}: expected modbus://HOST:PORT to listen on, such as modbus://:5020.")
        self._host = found["host"] or found["bare"] or "127.0.0.1"
        self._port = int(found["port"] or _DEFAULT_PORT)

        self._server = _import_pymodbus("server")
        self._simulator = _import_pymodbus("simulator")
        self._constants = _import_pymodbus("constants")

        self._pulses: list[deque[Pulse]] = []  # a queue for each lane, guarded by the lock
        self._lock = threading.Lock()
        self._vitals = Vitals()
        self._is_shut = False
        self._reads = 0
        # Once the server listens, this holds its loop and the event that ends it. If it cannot, this holds the error.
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
                queue = self._pulses[pulse.lane]
                _forget_ended(queue, now_ns)
                queue.append(pulse)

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
        """Return the coils as words with a bit for each lane, which is set while that lane's valve should be open."""
        now_ns = clock_ns()
        word_count = (len(self._pulses) + _COILS_PER_WORD - 1) // _COILS_PER_WORD
        words = [0] * word_count
        with self._lock:
            if not self._is_running():
                return words
            for lane, queue in enumerate(self._pulses):
                _forget_ended(queue, now_ns)
                if queue and queue[0].on_ns <= now_ns:
                    words[lane // _COILS_PER_WORD] |= 1 << (lane % _COILS_PER_WORD)
        return words

    def _state(self) -> int:
        if not self._is_running():
            return _STOPPED
        if self._vitals.paused:
            return _PAUSED
        if self._vitals.blind:
            return _BLIND
        return _SORTING

    def _registers(self) -> list[int]:
        """Return the values of all the registers, from address 0."""
        vitals = self._vitals
        heartbeat = (vitals.alive_ns // _HEARTBEAT_NS) % (1 << 16)
        registers = [MAP_VERSION, heartbeat, self._state(), len(self._pulses)]
        for count in (vitals.objects, vitals.ejected, vitals.pulses, vitals.late, vitals.blind_lines):
            high_word, low_word = divmod(count % (1 << 32), 1 << 16)
            registers += [high_word, low_word]
        return registers

    async def _answer(self, function: int, _first: int, _at: int, _count: int, words: list[int], _new: object) -> Any:
        """Refresh `words` in place before pymodbus answers a read from them, and refuse any other request."""
        if function not in _READ_BITS + _READ_REGISTERS:
            return self._constants.ExcCodes.ILLEGAL_FUNCTION
        fresh = self._coil_words() if function in _READ_BITS else self._registers()
        words[: len(fresh)] = fresh
        self._reads += 1
        return None

    def _run(self) -> None:
        """Run the server on its thread. An error from before it listens is handed to `start`."""
        try:
            asyncio.run(self._serve())
        except Exception as error:
            if self._listening.done():
                raise
            self._listening.set_exception(error)

    def _make_device(self) -> Any:
        """Describe our data to pymodbus: a table for each of the four read functions, in their order."""
        simulator = self._simulator
        coil_count = _COILS_PER_WORD * len(self._coil_words())
        tables = []
        for _ in _READ_BITS:
            tables.append([simulator.SimData(0, values=[False] * coil_count, datatype=simulator.DataType.BITS)])
        for _ in _READ_REGISTERS:
            tables.append([simulator.SimData(0, values=self._registers(), datatype=simulator.DataType.REGISTERS)])
        return simulator.SimDevice(0, tuple(tables), action=self._answer)  # 0 answers to any unit id

    async def _serve(self) -> None:
        server = self._server.ModbusTcpServer(self._make_device(), address=(self._host, self._port))
        try:
            await server.serve_forever(background=True)
        except RuntimeError as error:
            raise DeviceError(
                f"{self.facts()['url']}: cannot listen there. Use an address of this machine and a free port; "
                "those below 1024 need privileges."
            ) from error

        self._port = server.transport.sockets[0].getsockname()[1]  # the system chooses it if 0 was given
        finished = asyncio.Event()
        self._listening.set_result((asyncio.get_running_loop(), finished))
        await finished.wait()
        await server.shutdown()


def _import_pymodbus(module: str) -> ModuleType:
    return import_extra(f"pymodbus.{module}", "modbus", "A Modbus output")


def _forget_ended(pulses: deque[Pulse], now_ns: int) -> None:
    while pulses and pulses[0].off_ns <= now_ns:
        pulses.popleft()


def open_ejector(address: Address) -> ModbusOutput:
    """Prepare a server for a `modbus://` address. It does not listen until `start`."""
    return ModbusOutput(address)
