"""Takes the measurements of docs/performance.md, on loopback. Servers run on core 0, and their load on core 1.

Usage: run.py KEYVOUCH_BINARY WORK_DIR PART [ARGUMENT…]

  kbs [URL PID]    Trustee's protocol, in turns with another KBS that has the resource default/key/0
  native           release, cold start, and the floor of their cryptography
  memory WHAT N    resident memory after each quarter of N operations of a workload
  scale            an empty store, a tenth, and the full size. They take minutes to fill, and are kept
  postgres URL     one replica and two, on an empty database
  unseal           1 GiB from /dev/shm, beside age
"""

import base64
import contextlib
import hashlib
import http.client
import json
import os
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

BINARY, WORK = (Path(argument).resolve() for argument in sys.argv[1:3])
ROUNDS, SECONDS = 5, 4
VALUE = b"0123456789abcdef" * 2


class Broker:
    def __init__(self, name, *flags):
        self.dir = WORK / name
        is_new = not self.dir.exists()
        serve = ["serve", "--dev", "--json", "--listen", "127.0.0.1:0", "--data-dir", self.dir, "--log-level", "warn"]
        self.process = subprocess.Popen(["taskset", "-c", "0", BINARY, *serve, *flags], stdout=subprocess.PIPE)
        STOP.callback(self.process.wait)
        STOP.callback(self.process.terminate)
        self.url, self.pid = json.loads(self.process.stdout.readline())["url"], self.process.pid
        lines = (self.dir / "dev.env").read_text().splitlines()
        self.env = dict(line.removeprefix("export ").split("=", 1) for line in lines)
        state = STOP.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm"))
        self.env |= {"KEYVOUCH_ATTESTER": "sim-snp", "KEYVOUCH_STATE_DIR": state, "PATH": os.environ["PATH"]}
        if is_new:
            self.run("evidence", "collect", "--out", self.dir / "evidence")
            self.run("reference", "add", "good", "--from-evidence", self.dir / "evidence")
            self.add_secrets(1)

    def run(self, *words):
        return subprocess.run([BINARY, *words], env=self.env, check=True, capture_output=True).stdout

    def post(self, route, bodies):
        def post_all(some):
            connection = http.client.HTTPConnection(self.url.removeprefix("http://"))
            for body in some:
                fields = {"authorization": f"Bearer {self.env['KEYVOUCH_TOKEN']}"}
                connection.request("POST", f"/v1/admin/{route}", json.dumps(body).encode(), fields)
                answer = connection.getresponse()
                assert answer.read() and answer.status == 200, answer.status

        with ThreadPoolExecutor(32) as pool:
            list(pool.map(post_all, [bodies[start::32] for start in range(32)]))

    def add_secrets(self, count):
        rules = {"value": base64.b64encode(VALUE).decode(), "allow": ["good", "sample"], "accept": ["kbs"]}
        self.post("secrets", [{"name": f"default/key/{number}", **rules} for number in range(count)])

    def bench(self, workload, *flags, url=None, pid=None, seconds=SECONDS):
        words = [workload, "default/key/{}", "--url", url or self.url, "--server-pid", pid or self.pid, *flags]
        command = ["taskset", "-c", 1, BINARY, "bench", *words, "--seconds", seconds, "--json"]
        report = json.loads(subprocess.check_output([*map(str, command)], env=self.env))
        assert report.pop("failures") == {}
        return report


def compare(runs):
    """Takes turns, and prints the median of each figure, and how much time a hypervisor took away meanwhile."""

    def ticks():
        return [*map(int, Path("/proc/stat").read_text().split()[1:9])]

    before = ticks()
    rounds = [{name: run() for name, run in runs.items()} for _ in range(ROUNDS)]
    for name, first in rounds[0].items():
        print(name, {figure: statistics.median(round[name][figure] for round in rounds) for figure in first})
    passed = [now - then for now, then in zip(ticks(), before, strict=True)]
    print(f"  {passed[-1] / sum(passed):.0%} stolen", flush=True)


def resident(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmRSS:")[1].split()[0])


def kbs(url=None, pid=None):
    broker = Broker("kbs")
    for workload in "kbs-fetch", "kbs-handshake":
        ours = {f"{workload}, ours": lambda workload=workload: broker.bench(workload)}
        peer = {f"{workload}, peer": lambda workload=workload: broker.bench(workload, url=url, pid=pid)}
        compare(ours | (peer if url else {}))


def native():
    broker, primitives = Broker("native"), ["taskset", "-c", "0", BINARY, "bench", "primitives", "--json"]
    compare(
        {"release": lambda: broker.bench("release"), "floor": lambda: json.loads(subprocess.check_output(primitives))}
    )
    compare({"cold start": lambda: broker.bench("cold-start", seconds=2)})
    alone = {
        name: lambda name=name: broker.bench(name, "--connections", 1, seconds=1) for name in ("release", "cold-start")
    }
    compare({f"{name}, alone": run for name, run in alone.items()})


def memory(workload, count):
    broker = Broker(f"memory-{workload}")
    print("idle", resident(broker.pid), "KiB")
    for _ in range(4):
        print(broker.bench(workload, "--operations", int(count) // 4, seconds=3600), flush=True)


def filled(keys):
    """As many identities as keys, a tenth as many references, and ten times as many records.

    Keys and references are made by requests. Identities and records are copies of real ones, under new ids.
    """
    is_new, broker = not (WORK / f"scale-{keys}").exists(), Broker(f"scale-{keys}")
    if not (is_new and keys):
        return broker
    good = json.loads(broker.run("reference", "show", "good", "--json"))["expects"]
    digests = [hashlib.sha384(str(number).encode()).hexdigest() for number in range(keys // 10)]
    builds = [good | {"measurements": good["measurements"] | {"measurement": digest}} for digest in digests]
    broker.post("references", [{"name": f"r{at}", "from": {"values": build}} for at, build in enumerate(builds)])
    broker.add_secrets(keys)
    broker.run("fetch", "default/key/0")
    numbers = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {})"
    with contextlib.closing(sqlite3.connect(broker.dir / "keyvouch.db", timeout=60)) as database:
        database.executescript(f"""
            PRAGMA cache_size = -1000000;
            {numbers.format(keys)} INSERT INTO identities
            SELECT lower(hex(randomblob(32))), namespace, binding_factor, wrapped, cnf, credential,
                lower(hex(randomblob(32))), facts, matched, created, expires, revoked
            FROM n, (SELECT * FROM identities LIMIT 1);
            {numbers.format(9 * keys)} INSERT INTO audit_records
            SELECT position + i, 'copies', i, printf('%08x', time - {keys} + i / 10) || lower(hex(randomblob(8))), time,
                namespace, 'default/key/' || (i * 7919 % {keys}), version, actor, outcome, record, hash
            FROM n, (SELECT * FROM audit_records ORDER BY position DESC LIMIT 1);
            PRAGMA wal_checkpoint(TRUNCATE);
        """)
    return broker


def scale():
    brokers = {keys: filled(keys) for keys in (0, 10_000, 100_000)}
    for name, spreads in (
        ("one key", dict.fromkeys(brokers, 1)),
        ("every key in turn", {keys: keys for keys in brokers if keys}),
    ):
        compare(
            {
                f"{name}, of {keys}": lambda keys=keys, spread=spread: brokers[keys].bench(
                    "release", "--spread", spread
                )
                for keys, spread in spreads.items()
            }
        )


def postgres(url):
    first = Broker("postgres", "--database", url)
    second = Broker("postgres", "--database", url, "--replica", "second")
    both = {"url": f"{first.url},{second.url}", "pid": f"{first.pid},{second.pid}"}
    compare({"one replica": lambda: first.bench("release"), "two": lambda: first.bench("release", **both)})


def unseal():
    broker, dir = Broker("unseal"), Path(STOP.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")))
    prepare = "head -c 1G /dev/urandom >plain && age-keygen -o key && age -e -i key -o aged plain"
    subprocess.run(prepare, shell=True, cwd=dir, check=True, capture_output=True)
    broker.run("key", "create", f"model-{dir.name}", "--allow", "good")

    def timed(*command):
        started = time.monotonic()
        measured = ["/usr/bin/time", "--format=%M", *command]
        ran = subprocess.run(
            measured, cwd=dir, env=broker.env, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
        )
        return {"ms": round((time.monotonic() - started) * 1000), "peak_kib": int(ran.stderr.split()[-1])}

    print("seal", timed(BINARY, "seal", "--key", f"model-{dir.name}", "plain", "sealed"))
    subprocess.run(["sh", "-c", '"$0" unseal sealed - | cmp - plain', BINARY], cwd=dir, env=broker.env, check=True)
    commands = {"unseal": [BINARY, "unseal", "sealed", "-"], "age": ["age", "-d", "-i", "key", "aged"]}
    compare({name: lambda command=command: timed(*command) for name, command in commands.items()})
    piped = ["sh", "-c", '"$@" | cat', "-"]
    compare({f"{name} | cat": lambda command=command: timed(*piped, *command) for name, command in commands.items()})


if __name__ == "__main__":
    with contextlib.ExitStack() as STOP:
        parts = {part.__name__: part for part in (kbs, native, memory, scale, postgres, unseal)}
        parts[sys.argv[3]](*sys.argv[4:])
