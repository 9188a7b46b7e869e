"""`modbus://`: a Modbus TCP server with a coil for each lane. docs/sorting.md has its map."""

import asyncio
import re
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from types import ModuleType
from typing import Any

from edgehsi.core.alarms import Alarm, AlarmKind, CounterAlarm, kinds_of
from edgehsi.core.errors import import_extra
from edgehsi.plugins import (
    Address,
    DeviceError,
    EdgehsiError,
    InputError,
    Pulse,
    Settings,
    Vitals,
    clock_ns,
    parse_settings,
)
from edgehsi_drivers.modbus_coils import COILS_PER_WORD, Coils

MAP_VERSION = 1
"""The version of the register map, which register 0 holds."""

_TARGET = re.compile(r"(?:(?P<host>[\w.-]*):)?(?P<port>\d{1,5})|(?P<bare>[\w.-]*)", re.ASCII)
_DEFAULT_PORT = 502

# Modbus function codes.
_READ_BITS = (1, 2)  # coils, discrete inputs
_READ_REGISTERS = (3, 4)  # holding registers, input registers
_WRITE_REGISTERS = (6, 16)  # one, several

# The registers that can be written, and the values of the second.
_SPEED_REGISTER = 21
_COMMAND_REGISTER = 22
_NO_COMMAND = 0
_PAUSE = 1
_RESUME = 2

# The values of the state register.
_STOPPED = 0
_SORTING = 1
_BLIND = 2
_PAUSED = 3

_HEARTBEAT_NS = 100_000_000
_LINGER_S = 0.3  # a client that polls must get to read the closed valves
_FIRST_READ_NS = 5_000_000_000  # how long a PLC may take to connect
_SILENT_NS = 2_000_000_000  # one that has read no coil for this long has gone
_MONITOR_SILENT_NS = 60_000_000_000  # likewise for a client that only ever reads registers


class ModbusSettings(Settings):
    """The options of a `modbus://` URL."""

    control: bool = False
    """Whether a client may set the belt's speed and resume ejection. Any client may pause it."""


class ModbusOutput:
    """An `Ejector` that a PLC polls over Modbus TCP. The server runs on a thread of its own.

    Coils are worked out when they are read, so they are as punctual as the client's polling.
    """

    def __init__(self, address: Address) -> None:
        self._settings = parse_settings(ModbusSettings, address.options, address)
        found = _TARGET.fullmatch(address.target)
        if not found or int(found["port"] or 0) > 65535:
            raise InputError(f"{address}: expected modbus://HOST:PORT to listen on, such as modbus://:5020.")
        self._host = found["host"] or found["bare"] or "127.0.0.1"
        self._port = int(found["port"] or _DEFAULT_PORT)

        self._server = _import_pymodbus("server")
        self._simulator = _import_pymodbus("simulator")
        self._constants = _import_pymodbus("constants")

        self._coils = Coils(0)
        self._vitals = Vitals()
        self._is_shut = False
        self._reads = 0
        self._coils_read_ns: int | None = None
        self._client_due_ns = 0
        """By when a client must have read something, as long as none has read the coils."""
        self._polls_too_slowly = CounterAlarm()
        self._command = _NO_COMMAND
        # Once the server listens, this holds its loop and the event that ends it. If it cannot, this holds the error.
        self._listening: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()
        self._thread = threading.Thread(target=self._run, name="modbus", daemon=True)

    def start(self, lanes: int, vitals: Vitals) -> None:
        self._coils = Coils(lanes)
        self._vitals = vitals
        self._thread.start()
        self._listening.result(timeout=30)

    @property
    def is_connected(self) -> bool:
        """Whether a client is reading the coils."""
        return self._coils_read_ns is not None and clock_ns() - self._coils_read_ns < _SILENT_NS

    def fire(self, pulses: Sequence[Pulse]) -> None:
        self._coils.add(pulses, clock_ns())

    def cancel(self) -> None:
        """Reset every coil, and drop the pulses to come."""
        self._coils.clear()

    def shut(self) -> None:
        self._is_shut = True

    def trouble(self) -> str | None:
        url = self._url
        if self.is_connected:
            if not self._polls_too_slowly(self._coils.often_unread):
                return None
            text = f"{url}: many pulses end before the PLC reads them. Poll faster, or raise eject.min_pulse_ms."
            return Alarm(AlarmKind.OUTPUT_FAULT, text, url)

        self._client_due_ns = self._client_due_ns or clock_ns() + _FIRST_READ_NS  # from the run's first status
        if self._coils_read_ns is None and clock_ns() < self._client_due_ns:
            return None
        text = f"{url}: no PLC reads the coils, so they eject nothing. Check the PLC and the network."
        return Alarm(AlarmKind.OUTPUT_AWAY, text, url)

    def facts(self) -> Mapping[str, Any]:
        return {"url": self._url, "reads": self._reads, "unread": self._coils.unread}

    def close(self) -> None:
        self.shut()
        if self._thread.is_alive() and not self._listening.exception(timeout=30):
            time.sleep(_LINGER_S if self._reads else 0)
            loop, finished = self._listening.result()
            loop.call_soon_threadsafe(finished.set)
            self._thread.join(timeout=5)

    @property
    def _url(self) -> str:
        return f"modbus://{self._host}:{self._port}"

    def _is_running(self) -> bool:
        return not self._is_shut and self._vitals.is_alive

    def _read_coils(self) -> list[int]:
        now_ns = clock_ns()
        if not self.is_connected:
            self._coils.excuse_unread(now_ns)
            self._polls_too_slowly = CounterAlarm()
        self._coils_read_ns = now_ns
        return self._coils.read(now_ns) if self._is_running() else [0] * self._coils.word_count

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
        kinds = kinds_of(vitals.alarm_codes)
        alarm_bits = sum(1 << kind.bit for kind in set(kinds))

        registers = [MAP_VERSION, heartbeat, self._state(), self._coils.lanes]
        counts = (vitals.objects, vitals.ejected, vitals.pulses, vitals.late, vitals.blind_lines, vitals.missed)
        for count in (*counts, alarm_bits >> 32, alarm_bits):
            high_word, low_word = divmod(count % (1 << 32), 1 << 16)
            registers += [high_word, low_word]
        worst = max((int(kind.severity) for kind in kinds), default=0)
        speed_mm_s = min(round(vitals.speed_m_s * 1000), (1 << 16) - 1)
        return [*registers, worst, speed_mm_s, self._command]

    async def _answer(
        self, function: int, _first: int, at: int, _count: int, words: list[int], new: list[int] | None
    ) -> Any:
        """Refresh `words` in place before pymodbus answers a read from them. Return the code of any refusal."""
        if function in _WRITE_REGISTERS:
            return self._write(dict(enumerate(new, at))) if new else None  # it reads a single register back
        if function not in _READ_BITS + _READ_REGISTERS:
            return self._constants.ExcCodes.ILLEGAL_FUNCTION
        fresh = self._read_coils() if function in _READ_BITS else self._registers()
        words[: len(fresh)] = fresh
        self._reads += 1
        self._client_due_ns = clock_ns() + _MONITOR_SILENT_NS
        return None

    def _write(self, values: Mapping[int, int]) -> Any:
        """Carry out a write of registers, by their addresses. Return the code of any refusal."""
        refusals = self._constants.ExcCodes
        command = values.get(_COMMAND_REGISTER, self._command)
        needs_control = _SPEED_REGISTER in values or command == _RESUME
        is_allowed = self._settings.control or not needs_control
        if not is_allowed or not values.keys() <= {_SPEED_REGISTER, _COMMAND_REGISTER}:
            return refusals.ILLEGAL_ADDRESS
        if command not in (_NO_COMMAND, _PAUSE, _RESUME):
            return refusals.ILLEGAL_VALUE
        execute = self._vitals.command
        if execute is None:
            return refusals.DEVICE_BUSY

        # A PLC writes the same values in every cycle, and must not undo an operator's pause by that.
        asks_to_resume = command == _RESUME and self._command != _RESUME
        self._command = command
        try:
            if command == _PAUSE and _COMMAND_REGISTER in values and not self._vitals.paused:
                execute("pause", {})
            if _SPEED_REGISTER in values:
                execute("speed", {"speed_m_s": values[_SPEED_REGISTER] / 1000})
            if asks_to_resume:
                execute("resume", {})
        except EdgehsiError:
            return refusals.ILLEGAL_VALUE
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
        coil_count = COILS_PER_WORD * self._coils.word_count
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
                f"{self._url}: cannot listen there. Use an address of this machine and a free port; "
                "those below 1024 need privileges."
            ) from error

        self._port = server.transport.sockets[0].getsockname()[1]  # the system chooses it if 0 was given
        finished = asyncio.Event()
        self._listening.set_result((asyncio.get_running_loop(), finished))
        await finished.wait()
        await server.shutdown()


def _import_pymodbus(module: str) -> ModuleType:
    return import_extra(f"pymodbus.{module}", "modbus", "A Modbus output")


def open_ejector(address: Address) -> ModbusOutput:
    """Prepare a server for a `modbus://` address. It does not listen until `start`."""
    return ModbusOutput(address)
