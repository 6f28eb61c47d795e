"""Measures the delay that an attested channel adds to each streamed chunk, and its bulk throughput, beside nginx.

It starts its own broker, simulated guest, nginx and service, all on loopback, and needs nginx, curl and openssl.
"""

import argparse
import contextlib
import http.client
import json
import multiprocessing
import os
import socket
import ssl
import statistics
import subprocess
import tempfile
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

EVENT_LENGTH = 200
BLOCK = bytes(1 << 20)
PATIENCE = 120


class Service(BaseHTTPRequestHandler):
    """`/events/N` streams N chunks a millisecond apart, each with the time it was sent. `/bulk/N` sends N MiB."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        _, kind, count = self.path.split("/")
        self.send_response(200)
        if kind == "bulk":
            self.send_header("Content-Length", int(count) * len(BLOCK))
            self.end_headers()
            for _ in range(int(count)):
                self.wfile.write(BLOCK)
            return
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        for _ in range(int(count)):
            time.sleep(0.001)
            self.wfile.write(b"%x\r\n%*d\r\n" % (EVENT_LENGTH, EVENT_LENGTH, time.monotonic_ns()))
        self.wfile.write(b"0\r\n\r\n")

    def log_message(self, *_):
        pass


class Rig(contextlib.ExitStack):
    """Processes in a temporary directory, which all end with it."""

    def prepare(self, binary):
        self.binary, self.dir = binary, Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.env = {"PATH": os.environ["PATH"] + ":/usr/sbin", "KEYVOUCH_LISTEN": "127.0.0.1:0"}
        server = self.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Service))
        service = multiprocessing.get_context("fork").Process(target=server.serve_forever, daemon=True)
        service.start()
        self.callback(service.kill)
        self.service = f"http://127.0.0.1:{server.server_port}"

        self.keyvouch("serve --dev --data-dir data")
        lines = (self.dir / "data/dev.env").read_text().splitlines()
        self.env |= dict(line.removeprefix("export ").split("=", 1) for line in lines)
        self.env |= {"KEYVOUCH_ATTESTER": "sim-tdx", "KEYVOUCH_SIM_IMAGE": "bench", "KEYVOUCH_STATE_DIR": "state"}
        self.run(binary, "evidence collect --out evidence")
        self.run(binary, "reference add bench --from-evidence evidence")
        (self.dir / "weights").write_text("weights")
        self.run(
            "openssl",
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout tls.key -out tls.pem -subj /CN=bench"
            " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        )

    def run(self, program, words):
        command = [program, *words.split()]
        done = subprocess.run(
            command, check=False, cwd=self.dir, env=self.env, capture_output=True, text=True, timeout=PATIENCE
        )
        if done.returncode:
            raise SystemExit(f"{program} {words}: {done.stderr}")
        return done.stdout

    def start(self, program, words):
        with open(self.dir / "log", "a") as log:
            command = [program, *words.split()]
            process = subprocess.Popen(command, cwd=self.dir, env=self.env, stdout=subprocess.PIPE, stderr=log)
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def keyvouch(self, words):
        ready = self.start(self.binary, f"{words} --json").stdout.readline()
        if not ready:
            raise SystemExit(f"keyvouch {words}: {(self.dir / 'log').read_text()}")
        return json.loads(ready)["url"]

    def nginx(self, upstream, tls=True):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        paths = "".join(f"{kind}_temp_path temp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        (self.dir / f"{port}.conf").write_text(f"""
            daemon off; master_process off; pid {port}.pid; events {{}}
            http {{ access_log off; {paths} server {{
                listen 127.0.0.1:{port} {"ssl" if tls else ""};
                ssl_protocols TLSv1.3; ssl_certificate tls.pem; ssl_certificate_key tls.key;
                proxy_ssl_protocols TLSv1.3; proxy_http_version 1.1; proxy_buffering off; proxy_buffer_size 64k;
                proxy_busy_buffers_size 128k; proxy_buffers 4 64k;
                location / {{ proxy_pass {upstream}; }}
            }} }}""")
        self.start("nginx", f"-e stderr -p {self.dir}/ -c {port}.conf")
        for _ in range(200):
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return f"{'https' if tls else 'http'}://127.0.0.1:{port}"
            time.sleep(0.05)
        raise SystemExit(f"nginx: {(self.dir / 'log').read_text()}")

    def channel(self, mode="ecdhe", model="", between=lambda url: url):
        front = self.keyvouch(f"front --upstream {self.service} --mode {mode} {model}")
        return self.keyvouch(f"connect {between(front)} --allow bench --mode {mode} --proxy-ca-cert tls.pem")

    def delays(self, url, count):
        """Milliseconds from the service's write to this client's read, for each chunk."""
        parts = urlsplit(url)
        if parts.scheme == "https":
            trust = ssl.create_default_context(cafile=self.dir / "tls.pem")
            connection = http.client.HTTPSConnection(parts.netloc, context=trust, timeout=PATIENCE)
        else:
            connection = http.client.HTTPConnection(parts.netloc, timeout=PATIENCE)
        with contextlib.closing(connection):
            connection.request("POST", f"/events/{count}", b"{}")
            response, found = connection.getresponse(), []
            while event := response.read(EVENT_LENGTH):
                found.append((time.monotonic_ns() - int(event)) / 1e6)
        assert len(found) == count
        return found

    def throughput(self, url, mebibytes):
        """MiB a second, for one download by curl."""
        words = f"-qsSf --cacert tls.pem -d x -o /dev/null -w %{{size_download}},%{{time_total}} {url}/bulk/{mebibytes}"
        size, seconds = self.run("curl", words).split(",")
        assert int(size) == mebibytes * len(BLOCK)
        return mebibytes / float(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the keyvouch to measure")
    parser.add_argument("--rounds", type=int, default=5, choices=range(1, 21), metavar="1..20")
    parser.add_argument("--chunks", type=int, default=500, choices=range(10, 10_001), metavar="10..10000")
    parser.add_argument("--mib", type=int, default=512, choices=range(1, 4097), metavar="1..4096")
    options = parser.parse_args()
    with Rig() as rig:
        rig.prepare(options.binary.resolve())
        paths = {
            "direct": rig.service,
            "nginx ending TLS": rig.nginx(rig.service),
            "nginx, TLS, nginx": rig.nginx(rig.nginx(rig.service), tls=False),
            "connect, front": rig.channel(),
            "connect, front, with receipts": rig.channel(model="--model weights"),
            "connect, front, mode tls": rig.channel(mode="tls"),
            "connect, nginx ending TLS, front": rig.channel(between=rig.nginx),
        }
        delays, speeds = ({name: [] for name in paths} for _ in range(2))
        # The paths take turns, so that whatever else the machine does falls on all of them.
        for _ in range(options.rounds):
            for name, url in paths.items():
                delays[name] += rig.delays(url, options.chunks)
                speeds[name].append(rig.throughput(url, options.mib))
    print("| Path | Delay, median (ms) | Added (ms) | Delay, 99th percentile (ms) | Bulk, median (MiB/s) |")
    print("|---|---|---|---|---|")
    for name in paths:
        median, tail = statistics.median(delays[name]), statistics.quantiles(delays[name], n=100)[98]
        added = median - statistics.median(delays["direct"])
        print(f"| {name} | {median:.3f} | {added:.3f} | {tail:.3f} | {statistics.median(speeds[name]):.0f} |")


if __name__ == "__main__":
    main()
