"""The gridclear command, with sweeps that hold still once their first file is recorded.

Run it as `python held_sweep.py GATE sweep ...`, with one worker. The sweep goes on when the file
GATE exists, so a test can interrupt it at a known point however fast the machine is.
"""

import itertools
import sys
import time
from pathlib import Path

from gridclear.cli.main import run
from gridclear.parallel.scheduling import stop_if_cancelled
from gridclear.store import ledger, writer

if __name__ == "__main__":
    gate, write_files, n_calls = Path(sys.argv.pop(1)), writer._write_files, itertools.count()

    def write_or_hold(*arguments):
        if next(n_calls):
            while not gate.exists():
                stop_if_cancelled()
                time.sleep(0.01)
        return write_files(*arguments)

    writer._write_files = write_or_hold
    ledger.Ledger.is_due = True
    run()
