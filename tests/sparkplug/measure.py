"""Not a test: measures the Sparkplug figures in docs/results.md. Needs mosquitto.

python -m tests.sparkplug.measure
"""

import contextlib
import random
import tempfile
import time
from pathlib import Path

import psutil

from tests.sparkplug import wire
from tests.support import Broker, Probe, Process, wait_for

METRICS, MESSAGES, PERIOD = 10_000, 10, 6.0
NAMES = [f"Area {index // 100}/Unit {index % 100}/Process value" for index in range(METRICS)]
USED = NAMES[1999::2000]
CONFIG = f"""
[loops.big]
link = "tags"
goal = "minimize"
objective = "m1 + m2 + m3 + m4"
advisory = true
settle = 5.0
timeout = 20.0
variables.x = {{ low = 0, high = 1, sparkplug = "G/N", metric = "{USED[0]}" }}
""" + "".join(f'measurements.m{n} = {{ sparkplug = "G/N", metric = "{USED[n]}" }}\n' for n in range(1, 5))


def message(form, seq):
    now = round(time.time() * 1000)
    metrics = [
        wire.metric(
            None if form == "aliases" else name,
            0.5 if name == USED[0] else random.random(),
            wire.DOUBLE,
            alias=None if form == "names" else alias,
            time=now,
            **({"quality": 192} if form == "births" else {}),
        )
        for alias, name in enumerate(NAMES)
    ]
    return f"spBv1.0/G/N{'BIRTH' if form == 'births' else 'DATA'}/N", wire.payload(metrics, seq, now)


def main(folder, stack):
    broker = Broker(folder)
    stack.callback(broker.kill)
    probe = Probe(broker.port)
    stack.callback(probe.close)
    (folder / "big.toml").write_text(CONFIG)
    service = Process(folder, "rto", "run", "big.toml", "--broker", broker.url)
    stack.callback(service.kill)
    wait_for(lambda: any("NCMD" in seen.topic for seen in probe.seen[:]), "a rebirth request")
    process = psutil.Process(service.popen.pid)
    for form in ("aliases", "names", "births"):
        probe.publish(*message("births", 0))
        time.sleep(PERIOD)
        began, used = time.monotonic(), sum(process.cpu_times()[:2])
        for count in range(1, MESSAGES + 1):
            topic, raw = message(form, count)
            probe.publish(topic, raw)
            time.sleep(max(began + count * PERIOD - time.monotonic(), 0))
        share = (sum(process.cpu_times()[:2]) - used) / (time.monotonic() - began)
        state, readings = (
            probe.latest("rto/big/status")["state"],
            probe.latest("rto/big/estimate")["evaluations"],
        )
        print(f"{form}: {len(raw):,} bytes, {share:.1%} of a core; {state}, {readings} readings", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        main(Path(folder), stack)
