"""Not a test: measures the time and memory of `rto learn` for docs/results.md.

python -m tests.commissioning.measure plain|spreadsheet|long
"""

import resource
import subprocess
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from tests.support import command_line

ROWS, HOLD = 1_000_000, 1440  # rows of 10 s
VARIABLES, DISTURBANCES, MEASUREMENTS = list("abc"), list("de"), [f"m{n}" for n in range(15)]
NAMES = VARIABLES + DISTURBANCES + MEASUREMENTS
CONFIG = [
    '[loops.it]\nlink = "tags"\nalgorithm = "plant-model"\ngoal = "minimize"\nsettle = 1800',
    f'objective = "{" + ".join(MEASUREMENTS)}"',
    *(f'variables.{name} = {{ low = 0, high = 100, start = 50, topic = "{name}" }}' for name in VARIABLES),
    *(f'disturbances.{name} = "{name}"' for name in DISTURBANCES),
    *(f'measurements.{name} = "{name}"' for name in MEASUREMENTS),
]


def rows(count):
    rng = np.random.default_rng(0)
    for first in range(0, count, HOLD):
        inputs = rng.uniform(20, 80, 5).round(1)
        steady = [*inputs, *(((inputs - 50 - n) ** 2).sum() / 100 for n in range(15))]
        noise = rng.normal(0, [0] * 3 + [0.1] * 17, (min(HOLD, count - first), 20))
        for row, values in enumerate((steady + noise).tolist(), first):
            yield datetime(2026, 1, 1) + timedelta(seconds=10 * row), [f"{each:.6g}" for each in values]


def lines(form):
    if form == "long":
        yield "time,tag,value"
        for time, cells in rows(ROWS // len(NAMES)):
            yield from (f"{time},{name},{cell}" for name, cell in zip(NAMES, cells, strict=True))
    elif form == "spreadsheet":
        yield ";".join(["Zeit", *NAMES])
        for time, cells in rows(ROWS):
            yield f"{time:%d.%m.%Y %H:%M:%S};{' °C;'.join(cells).replace('.', ',')} °C"
    else:
        yield ",".join(["time", *NAMES])
        yield from (",".join([f"{time.isoformat()}Z", *cells]) for time, cells in rows(ROWS))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        config, history = Path(folder, "rto.toml"), Path(folder, "history.csv")
        config.write_text("\n".join(CONFIG))
        with history.open("w", encoding="cp1252") as file:
            file.writelines(f"{line}\n" for line in lines(sys.argv[1]))
        subprocess.run(command_line("rto", "learn", config, "it", history, "--data", folder), check=True)
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        print(f"A file of {history.stat().st_size / 1e6:.0f} MB:", end=" ")
        print(f"{used.ru_utime + used.ru_stime:.1f} s of CPU and {used.ru_maxrss / 1000:.0f} MB")
