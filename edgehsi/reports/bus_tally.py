"""What `edgehsi listen` counts and shows of the messages on a run's bus."""

import time
from collections import Counter
from typing import Any

from edgehsi.core.classes import ClassInfo
from edgehsi.core.clocks import clock_ns, unix_ns
from edgehsi.core.errors import EdgehsiError
from edgehsi.core.line import Loss
from edgehsi.reports.run_display import latency_as_text
from edgehsi.reports.terminal import print_facts, say, warn
from edgehsi.runtime.supervision.counters import Counters
from edgehsi.transport.subscriber import Subscriber, result_of

_RECEIVE_TIMEOUT_S = 0.2
_PROGRESS_PERIOD_S = 1.0
_MAX_CLASSES_SHOWN = 4
_MAX_DECISIONS_SHOWN = 20


class BusTally:
    """Counts a subscriber's messages, and prints each change of model, each gap, and the class shares every second."""

    def __init__(self, subscriber: Subscriber, to_stderr: bool) -> None:
        """`to_stderr` keeps stdout free for a JSON report."""
        self._subscriber = subscriber
        self._to_stderr = to_stderr
        self._counters = Counters()
        self._messages: Counter[str] = Counter()
        self._decisions: Counter[str] = Counter()
        self._pulses = 0
        self._last_shown_s = 0.0
        self._recipe_and_classes: object = None

    def receive(self, max_lines: int | None, timeout_s: float) -> None:
        """Take messages until the run ends, its publisher goes away, or `max_lines` lines have come.

        Raises `EdgehsiError` after `timeout_s` without a message. With 0 it waits for ever.
        """
        subscriber = self._subscriber
        last_message_s = time.monotonic()
        while self._counters.lines != max_lines and not self._messages["end"]:
            if message := subscriber.receive(timeout_s=_RECEIVE_TIMEOUT_S):
                last_message_s = time.monotonic()
                self._add(*message)
            elif subscriber.publisher_left() and self._messages:  # a refused key ends a connection too
                warn("The publisher has gone, and its end message did not arrive.")
                return
            elif timeout_s and time.monotonic() - last_message_s > timeout_s:
                raise EdgehsiError(f"{subscriber.endpoint}: nothing came for {timeout_s:g} s. Check the port and keys.")

    def report(self) -> dict[str, Any]:
        """Return the totals, ready for JSON. The station lost the `dropped` lines, and this subscriber the `missed`."""
        summary = self._counters.summary()
        return {
            "lines": summary["lines"],
            "missed": self._subscriber.missed["line"],
            "dropped": summary["dropped"],
            "latency_ms": self._counters.latency_ms(),
            "class_counts": summary["class_counts"],
            "decisions": dict(self._decisions),
            "pulses": self._pulses,
            "messages": dict(self._messages),
        }

    def print_summary(self) -> None:
        """Print the main totals for a person to read."""
        report = self.report()
        facts = {
            "received": f"{report['lines']:,} lines, and missed {report['missed']:,}",
            "age on arrival": latency_as_text(report["latency_ms"]),
        }
        if self._decisions:
            commonest = self._decisions.most_common(_MAX_DECISIONS_SHOWN)
            facts["objects"] = ", ".join(f"{count:,} {name}" for name, count in commonest)
        if self._messages["eject"]:
            facts["pulses"] = f"{self._pulses:,}"
        print_facts(facts)

    def _add(self, topic: str, fields: dict[str, Any]) -> None:
        self._messages[topic] += 1
        if topic == "line":
            age_ns = unix_ns(clock_ns()) - fields["t_ns"]
            result = result_of(fields)
            self._counters.add(result.labels, result.flags, [age_ns])
            if time.monotonic() - self._last_shown_s > _PROGRESS_PERIOD_S:
                self._show_progress(fields["line"], age_ns)
        elif topic == "meta":
            self._add_meta(fields)
        elif topic == "object":
            self._decisions[fields["decision"]] += 1
        elif topic == "eject":
            self._pulses += len(fields["pulses"])
        elif topic == "gap":
            self._counters.dropped[Loss(fields["cause"])] += fields["count"]
            say(f"gap: {fields['count']} lines {fields['cause']} from line {fields['line']}", self._to_stderr)

    def _show_progress(self, line: int, age_ns: int) -> None:
        self._last_shown_s = time.monotonic()
        counts = Counter(self._counters.summary()["class_counts"])
        commonest = counts.most_common(_MAX_CLASSES_SHOWN)
        shares = ", ".join(f"{name} {count / counts.total():.0%}" for name, count in commonest if count)
        say(f"line {line}  age {age_ns / 1e6:.2f} ms  {shares}", self._to_stderr)

    def _add_meta(self, fields: dict[str, Any]) -> None:
        """Take up the classes of a `meta` message, unless it only repeats the last one."""
        recipe_and_classes = (fields["recipe"], fields["classes"])
        if recipe_and_classes == self._recipe_and_classes:
            return
        self._recipe_and_classes = recipe_and_classes
        classes = [ClassInfo(each["label"], each["name"], each["colour"]) for each in fields["classes"]]
        self._counters.use_classes(classes)
        names = ", ".join(each.name for each in classes)
        say(f"{fields['source']}: {fields['width']} samples, classes {names:.300}", self._to_stderr)
