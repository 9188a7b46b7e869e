"""What the process that `tests.forked` forks from does beforehand."""

import edgehsi.runtime.session  # noqa: F401
import tests.forked  # noqa: F401
from edgehsi.reports.machine_checks import compile_all

compile_all()
