"""Not a test: measures the monitors' figures in docs/results.md. Needs mosquitto and chromium.

python -m tests.monitor.measure page LOOPS VARIABLES RATE SECONDS
python -m tests.monitor.measure day
python -m tests.monitor.measure report MOVES
"""

import contextlib
import json
import math
import random
import resource
import sqlite3
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
import psutil
from playwright.sync_api import sync_playwright

from rto_service.monitor.plots import live_plots, to_json
from tests.monitor import histories
from tests.monitor.messages import NOW, estimate, info, sample, send, status, tracking_board, truth
from tests.ports import free_port
from tests.support import Broker, Process, require, run

WARM_UP = 65  # seconds, in which the recent plots fill
COUNT_FRAMES = """() => {
    window.frames_ = [];
    const note = (time) => { frames_.push(time); requestAnimationFrame(note); };
    requestAnimationFrame(note);
}"""


def step(now, names, count, total):
    """The messages of `count` readings of a drifting plant."""

    def near(spread):
        return {name: random.gauss(5 + 3 * math.sin(now / 9 + n), spread) for n, name in enumerate(names)}

    samples = [sample(now, x=near(0.4), value=random.gauss(110, 3)) for _ in range(count)]
    return {
        "samples": {"samples": samples},
        "estimate": estimate(now, x=near(0.05), value=random.gauss(120, 0.3), evaluations=total),
        "truth": truth(x=near(0)),
    }


def publish(port, loops, variables, rate):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port)
    client.loop_start()
    bounds = {f"x{n}": {"low": 0, "high": 10} for n in range(variables)}
    began, total, beat = time.time(), 0, 0
    while True:
        now = time.time()
        count = int((now - began) * rate) - total
        total += count
        messages = step(now, bounds, count, total) if count else {}
        for loop in range(loops):
            if now > beat + 5:
                described = info(variables=bounds, truth_topic=f"rto/{loop}/truth")
                messages |= {"info": described, "status": status(time=now)}
            for leaf, message in messages.items():
                client.publish(f"rto/{loop}/{leaf}", json.dumps(message), retain=leaf != "samples")
        beat = now if "status" in messages else beat
        time.sleep(0.05)


def watch(url, server, seconds):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=require("chromium"), args=["--disable-gpu"])
        tab = browser.new_page(viewport={"width": 1366, "height": 900})
        tools = tab.context.new_cdp_session(tab)
        tools.send("Performance.enable", {"timeDomain": "threadTicks"})
        tab.goto(url)
        tab.evaluate(COUNT_FRAMES)
        tab.wait_for_timeout(WARM_UP * 1000)

        def counters():
            tools.send("HeapProfiler.collectGarbage")
            page = {each["name"]: each["value"] for each in tools.send("Performance.getMetrics")["metrics"]}
            return np.array([time.time(), page["TaskDuration"], sum(server.cpu_times()[:2])]), page

        for _ in range(max(1, seconds // 60)):
            before, _ = counters()
            tab.evaluate("() => { frames_.length = 0; }")
            tab.wait_for_timeout(min(60, seconds) * 1000)
            gaps = np.diff(tab.evaluate("() => frames_"))
            after, page = counters()
            elapsed, page_cpu, server_cpu = after - before
            print(
                f"{1000 / gaps.mean():.0f} frames/s, 99% within {np.percentile(gaps, 99):.0f} ms; "
                f"page {page_cpu / elapsed:.0%} of a core, {page['JSHeapUsedSize'] / 1e6:.1f} MB; "
                f"server {server_cpu / elapsed:.0%}, {server.memory_info().rss / 1e6:.0f} MB; "
                f"load {psutil.getloadavg()[0]:.1f}",
                flush=True,
            )


def page(folder, loops, variables, rate, seconds):
    with contextlib.ExitStack() as started:
        broker, port = Broker(folder), free_port()
        started.callback(broker.kill)
        server = Process(folder, "rto", "dashboard", "--broker", broker.url, "--port", port)
        started.callback(server.kill)
        server.says("Dashboard at")
        threading.Thread(target=publish, args=(broker.port, loops, variables, rate), daemon=True).start()
        watch(f"http://127.0.0.1:{port}/", psutil.Process(server.popen.pid), seconds)


def day(_folder):
    """A day on a fake clock, with messages in every slot that a trend can tell apart."""
    board = tracking_board()
    for tick in range(1, 864_001):
        now = NOW + tick / 10
        for leaf, message in step(now, ["F", "T"], 1, tick).items():
            send(board, leaf, message, now)
        if tick in (36_000, 864_000):
            sizes = [
                len(to_json(live_plots(board.loops["r1"], span, now))) // 1000 for span in ("recent", "all")
            ]
            print(
                f"hour {tick // 36_000}: {psutil.Process().memory_info().rss / 1e6:.1f} MB; plots {sizes} kB"
            )


def report(folder, moves):
    with histories.running(folder) as journal:
        pass
    rows = (
        (
            str(n),
            NOW + n,
            json.dumps({"F": random.random(), "T": 90.0}),
            n,
            json.dumps({"x_G": random.random()}),
        )
        for n in range(moves)
    )
    with contextlib.closing(sqlite3.connect(journal.path)) as database, database:
        insert = "INSERT INTO moves (id, time, purpose, x, value, outputs) VALUES (?, ?, 'search', ?, ?, ?)"
        database.executemany(insert, rows)
    print(run("rto", "report", "r1", "--data", folder, cwd=folder).stdout, end="")
    used, size = resource.getrusage(resource.RUSAGE_CHILDREN), (folder / "r1-report.html").stat().st_size
    seconds = used.ru_utime + used.ru_stime
    print(f"{seconds:.1f} s of CPU, {used.ru_maxrss / 1000:.0f} MB; page {size / 1e6:.1f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"page": page, "day": day, "report": report}[sys.argv[1]](Path(scratch), *map(int, sys.argv[2:]))
