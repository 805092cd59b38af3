"""Score the default `pg.fit` on hidden stretches of real records, beside its peers.

The records, the stretches and the peers' scores are no part of the project. POINTGAP_SCOREBOARD
names their folder, which has the program that scores them. Arguments are passed on to that.
"""

import os
import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    program = Path(os.environ.get("POINTGAP_SCOREBOARD", "")).absolute() / "run.py"
    if not program.is_file():
        print("Set POINTGAP_SCOREBOARD to the folder of the scoreboard to score its records.")
        sys.exit()
    for kind in ("counts", "events", "late", "hub"):
        subprocess.run([sys.executable, "-B", program, kind, *sys.argv[1:]], check=True)
