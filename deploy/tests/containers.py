"""Runs what a container would run as a process on loopback, with its files in a directory of its own."""

import os
import re
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

DEPLOY = Path(__file__).resolve().parent.parent
MOUNTED = re.compile(
    r"/(run/(secrets|postgresql)|(etc|var/lib)/(keyvouch|postgresql)|openbao/(config|file)|docker-entrypoint-initdb\.d)"
)
# What older container runtimes allow.
MEMLOCK = 64 * 1024


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def run(*command: str | Path, env: Mapping[str, str] | None = None, stdin: str = "") -> str:
    environment = {"PATH": os.environ["PATH"], **(env or {})}
    return subprocess.run(
        command, env=environment, input=stdin, stdout=subprocess.PIPE, text=True, check=True, timeout=60
    ).stdout


class Container:
    """Paths under a mount point move below `root`, and the keys of `addresses` are replaced by their values."""

    def __init__(self, root: Path, user: str, addresses: Mapping[str, str]) -> None:
        self.root, self.user = root, user
        self.port = free_port()
        self.addresses = {"0.0.0.0:7700": f"127.0.0.1:{self.port}", **addresses}
        self.env = {"PATH": os.environ["PATH"], "HOME": str(root), "KEYVOUCH_OFFLINE": "1"}
        self.process: subprocess.Popen[bytes] | None = None
        self.volume("/")

    def local(self, text: str) -> str:
        for address, replacement in self.addresses.items():
            text = text.replace(address, replacement)
        return MOUNTED.sub(lambda path: f"{self.root}{path[0]}", text)

    def path(self, inside: str) -> Path:
        return self.root / inside.lstrip("/")

    def volume(self, target: str) -> None:
        self.path(target).mkdir(parents=True, exist_ok=True)
        shutil.chown(self.path(target), self.user)

    def write(self, target: str, text: str) -> None:
        self.path(target).parent.mkdir(parents=True, exist_ok=True)
        self.path(target).write_text(self.local(text))

    def bind(self, source: Path, target: str) -> None:
        """Keeps the source's mode, and root as the owner, as a bind mount does."""
        if source.is_dir():
            shutil.copytree(source, self.path(target))
        elif source.suffix in {".toml", ".hcl", ".sql"}:
            self.write(target, source.read_text())
        else:
            self.path(target).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, self.path(target))

    def spawn(self, command: Sequence[str]) -> subprocess.Popen[bytes]:
        with self.path("log").open("ab") as log:
            return subprocess.Popen(
                ["prlimit", f"--memlock={MEMLOCK}", *map(self.local, command)],
                env={name: self.local(value) for name, value in self.env.items()},
                cwd=self.root,
                user=self.user,
                group="nogroup",
                extra_groups=[],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def succeeds(self, command: Sequence[str]) -> bool:
        return self.spawn(command).wait(60) == 0

    def execute(self, *command: str) -> None:
        assert self.succeeds(command), self.log()

    def start(self, stack: ExitStack, command: Sequence[str]) -> None:
        self.process = self.spawn(command)
        stack.callback(self.stop)

    def stop(self) -> None:
        if self.process:
            self.process.terminate()
            try:
                self.process.wait(30)
            finally:
                self.process.kill()

    def wait_until(self, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 90
        while not ready():
            assert self.process and self.process.poll() is None and time.monotonic() < deadline, self.log()
            time.sleep(0.2)

    def wait_for_broker(self, scheme: str) -> str:
        url = f"{scheme}://localhost:{self.port}"
        self.wait_until(lambda: self.succeeds(["curl", "--fail", "--silent", "--insecure", f"{url}/readyz"]))
        return url

    def log(self) -> str:
        return f"{self.root.name}:\n{self.path('log').read_text(errors='replace')[-4000:]}"


def release_a_secret(brokers: Sequence[Container], urls: Sequence[str], authority: Path) -> None:
    """Stores a secret through the first broker, and fetches it as a guest through the last."""
    tokens = [file for broker in brokers if (file := broker.path("/var/lib/keyvouch/admin.token")).exists()]
    assert len(tokens) == 1, f"exactly one replica should have the first token: {tokens}"
    admin = {"KEYVOUCH_URL": urls[0], "KEYVOUCH_CA_CERT": str(authority), "KEYVOUCH_TOKEN_FILE": str(tokens[0])}
    run("keyvouch", "reference", "add", "app", "--software", env=admin)
    run("keyvouch", "secret", "put", "word", "-", "--allow", "app", "--accept", "software", env=admin, stdin="sesame")
    guest = {
        "KEYVOUCH_URL": urls[-1],
        "KEYVOUCH_CA_CERT": str(authority),
        "KEYVOUCH_PIN": brokers[0].path("/var/lib/keyvouch/pin").read_text().strip(),
        "KEYVOUCH_CREDENTIAL": run("keyvouch", "enrol", "--as", "app", env=admin).strip(),
        "KEYVOUCH_STATE_DIR": str(brokers[0].path("guest")),
    }
    assert run("keyvouch", "fetch", "word", env=guest) == "sesame"
