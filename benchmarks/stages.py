"""`edgehsi run`, with the processor time of each stage of a line added to its report as `stage_us`.

python -m benchmarks.stages run ...
"""

import time
from collections import Counter

from edgehsi.cli.main import main
from edgehsi.runtime.acquisition.live_feed import LiveFeed
from edgehsi.runtime.loop import Runner
from edgehsi.runtime.processor import Processor
from edgehsi.sinks.bus import Bus
from edgehsi.sorting.sorter import Sorter

STAGES = {
    "Fetching and unpacking": (LiveFeed, "take"),
    "Engine": (Processor, "push"),
    "Objects and ejection": (Sorter, "labelled_batch"),
    "Bus": (Bus, "labelled_batch"),
    "All": (Runner, "_loop"),
}
spent_ns = Counter()


def timed(stage, method):
    def wrapper(*arguments):
        started_ns = time.thread_time_ns()
        try:
            return method(*arguments)
        finally:
            spent_ns[stage] += time.thread_time_ns() - started_ns

    return wrapper


def with_stages(make_report):
    def wrapper(runner, reason):
        report = make_report(runner, reason)
        return {**report, "stage_us": {stage: spent_ns[stage] / 1e3 / report["lines"] for stage in STAGES}}

    return wrapper


if __name__ == "__main__":
    for stage, (owner, name) in STAGES.items():
        setattr(owner, name, timed(stage, getattr(owner, name)))
    Runner._report = with_stages(Runner._report)
    main()
