"""Runs at the start of the scripts' Python: an uncaught exception on one rank ends the whole job.

Otherwise that rank waits in MPI_Finalize, and the others in their next collective, for ever.
"""

import os
import sys
from typing import Any

# When all ranks fail together, this is their time to print and leave in good order.
GRACE_SECONDS = 3


def _report_and_set_alarm(*exception: Any) -> None:
    import signal

    sys.__excepthook__(*exception)
    if not sys.flags.inspect and not hasattr(sys, "ps1"):
        # A signal, because no Python code runs by the time that MPI_Finalize is called.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(GRACE_SECONDS)


if os.environ.get("OMPI_COMM_WORLD_SIZE", os.environ.get("PMI_SIZE", "1")) != "1":
    sys.excepthook = _report_and_set_alarm
