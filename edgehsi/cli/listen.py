"""`edgehsi listen`"""

import time
from collections import Counter
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgehsi.cli.flags import Json, Keys
from edgehsi.core.errors import EdgehsiError
from edgehsi.reports.terminal import print_facts, print_json, say

if TYPE_CHECKING:
    from edgehsi.transport.subscriber import Subscriber

_REPORT_PERIOD_S = 1.0


def listen(
    endpoint: Annotated[str, typer.Argument(help="What was given to --publish.")],
    lines: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after this many lines.")] = None,
    timeout_s: Annotated[
        float, typer.Option(min=0, metavar="S", help="Give up after this much silence; 0 never does.")
    ] = 60,
    keys: Keys = None,
    as_json: Json = False,
) -> None:
    """Subscribe to a run and show what arrives, until it ends."""
    from edgehsi.reports.run_display import latency_as_text
    from edgehsi.transport.subscriber import Subscriber

    tally = _Tally(quiet_stdout=as_json)
    with closing(Subscriber(endpoint, keys=keys)) as subscriber, suppress(KeyboardInterrupt):
        say(f"Listening to {subscriber.endpoint}", stderr=True, style="dim")
        _receive(subscriber, tally, lines, timeout_s)
    summary = tally.counters.summary()
    report = {
        "lines": summary["lines"],
        "missed": subscriber.missed["line"],
        "dropped": summary["dropped"],
        "latency_ms": tally.counters.latency.summary_ms(),
        "class_counts": summary["class_counts"],
        "decisions": dict(tally.decisions),
        "pulses": tally.pulses,
        "messages": dict(tally.messages),
    }
    if as_json:
        print_json(report)
    else:
        received = f"{report['lines']:,} lines, and missed {report['missed']:,}"
        facts = {"received": received, "age on arrival": latency_as_text(report["latency_ms"])}
        if tally.decisions:
            facts["objects"] = ", ".join(f"{count:,} {name}" for name, count in tally.decisions.most_common(20))
        print_facts(facts | ({"pulses": f"{tally.pulses:,}"} if tally.messages["eject"] else {}))


def _receive(subscriber: "Subscriber", tally: "_Tally", max_lines: int | None, timeout_s: float) -> None:
    heard = time.monotonic()
    while tally.counters.lines != max_lines and not tally.messages["end"]:
        if message := subscriber.receive(timeout_s=0.2):
            heard = time.monotonic()
            tally.add(*message)
        elif subscriber.publisher_left() and tally.messages:  # a refused key ends a connection too
            say("warning: The publisher has gone, and its end message did not arrive.", stderr=True, style="yellow")
            return
        elif timeout_s and time.monotonic() - heard > timeout_s:
            raise EdgehsiError(f"{subscriber.endpoint}: nothing came for {timeout_s:g} s. Check the port and keys.")


class _Tally:
    def __init__(self, quiet_stdout: bool) -> None:
        from edgehsi.runtime.supervision.counters import Counters

        self.counters = Counters()
        self.messages: Counter[str] = Counter()
        self.decisions: Counter[str] = Counter()
        self.pulses = 0
        self._to_stderr = quiet_stdout
        self._shown = 0.0
        self._meta: object = None

    def add(self, topic: str, fields: dict[str, Any]) -> None:
        from edgehsi.core.classes import ClassInfo
        from edgehsi.core.line import Loss
        from edgehsi.transport.subscriber import result_of

        self.messages[topic] += 1
        if topic == "line":
            age_ns = time.time_ns() - fields["t_ns"]
            self.counters.add(result_of(fields), age_ns)
            if time.monotonic() - self._shown > _REPORT_PERIOD_S:
                self._shown = time.monotonic()
                counts = Counter(self.counters.summary()["class_counts"])
                shares = ", ".join(
                    f"{name} {count / counts.total():.0%}" for name, count in counts.most_common(4) if count
                )
                say(f"line {fields['line']}  age {age_ns / 1e6:.2f} ms  {shares}", self._to_stderr)
        elif topic == "meta" and self._meta != (fields["recipe"], fields["classes"]):
            self._meta = (fields["recipe"], fields["classes"])
            self.counters.use_classes(
                [ClassInfo(each["label"], each["name"], each["colour"]) for each in fields["classes"]]
            )
            names = ", ".join(each["name"] for each in fields["classes"])
            say(f"{fields['source']}: {fields['width']} samples, classes {names:.300}", self._to_stderr)
        elif topic == "object":
            self.decisions[fields["decision"]] += 1
        elif topic == "eject":
            self.pulses += len(fields["pulses"])
        elif topic == "gap":
            self.counters.dropped[Loss(fields["cause"])] += fields["count"]
            say(f"gap: {fields['count']} lines {fields['cause']} from line {fields['line']}", self._to_stderr)
