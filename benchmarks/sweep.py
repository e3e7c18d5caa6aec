"""What a sweep of 1,000 small cells costs beside its solving, and what running it again costs."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from _common import timed

with tempfile.TemporaryDirectory() as folder:
    command = [
        sys.executable,
        "-m",
        "torchmra",
        "sweep",
        "L=range(20,70)",
        "K=1,2",
        "repeat=range(10)",
        f"out={folder}",
    ]
    first, again = (
        timed(lambda: subprocess.run(command, check=True, capture_output=True))[0] for _ in range(2)
    )
    cells = [json.loads(path.read_text()) for path in Path(folder).glob("cells/*/*.json")]
solving = sum(cell["rows"][0]["seconds"] for cell in cells)
print(
    f"{len(cells)} cells: {first:.1f} s, "
    f"of which {solving:.1f} s solving; {again:.1f} s to find all done"
)
