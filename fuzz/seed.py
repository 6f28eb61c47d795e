"""Writes a first corpus: the manual's examples, a real guest's messages, the test vectors, and all that they embed.

Usage: seed.py KEYVOUCH_BINARY VECTORS_DIR OUT_DIR
"""

import base64
import contextlib
import hashlib
import http.client
import http.server
import json
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path

import cbor2

CUT = b"\n--cut--\n"
LONGEST = 200_000


def nested(value: object, depth: int = 0) -> Iterator[bytes]:
    """The value, if it is bytes or text, and whatever decodes out of it."""
    if isinstance(value, cbor2.CBORTag):
        value = value.value
    if isinstance(value, Mapping):
        with contextlib.suppress(TypeError):
            yield json.dumps(value).encode()
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from nested(item, depth)
    elif isinstance(value, str):
        yield from nested(value.encode(), depth)
    elif isinstance(value, bytes) and len(value) > 8 and depth < 6:
        yield value
        for decode in (cbor2.loads, json.loads, from_text):
            with contextlib.suppress(ValueError, cbor2.CBORDecodeError):
                yield from nested(decode(value), depth + 1)


def from_text(value: bytes) -> list[bytes]:
    """Hex, or base64 in a token or in PEM."""
    if re.fullmatch(rb"([0-9a-f]{2})+", value):
        return [bytes.fromhex(value.decode())]
    parts = re.split(rb"\.|-----[A-Z0-9 ]+-----", value.replace(b"\n", b""))
    return [base64.urlsafe_b64decode(part + b"==") for part in parts if re.fullmatch(rb"[\w+/=-]{16,}", part)]


def captures(vectors: Path) -> Iterator[bytes]:
    """Each case of captured Evidence, as the target `evidence` reads it."""
    for file in vectors.glob("hardware/*/*/case.json"):
        case = json.loads(file.read_text())
        pieces = [case["platform"].encode(), case["verify_at"].encode()]
        for name in case["files"]:
            pieces += [name.encode(), (file.parent / name).read_bytes()]
        yield CUT.join([*pieces, b""])


def made_up() -> Iterator[bytes]:
    """A TPM's answers, a host's certificate table, an agent's request, HTTP requests, and a channel's records."""

    def sized(data: bytes, width: int = 2) -> bytes:
        return len(data).to_bytes(width, "big") + data

    pcrs = [bytes.fromhex("00000000 00000001 000b03ff0000 00000008") + sized(bytes(32)) * 8] * 3
    quote = sized(sized(b"attested") + b"signature", 4)
    for kind, key in ("0023", bytes.fromhex("00030010") + sized(b"x" * 32) * 2), ("0001", bytes(6) + sized(b"n" * 256)):
        public = sized(bytes.fromhex(f"{kind} 000b 00050472 0000 0010 0018000b") + key)
        yield CUT.join([bytes(4), public, *pcrs, quote, *pcrs, b"", b""])
    yield CUT.join([sized(bytes(12) + b"\x00\x20"), sized(sized(b"HCLA" + bytes(28)), 4), b""])
    for guid in "63da758de6644564adc5f4b93be8accd", "4ab7b379bbac4fe4a02f05aef327c782":
        yield bytes.fromhex(f"{guid} 30000000 04000000") + bytes(24) + b"cert"
    yield b'{"secret":"default/name"}'
    yield b'{"chain":"a","seq":1,"record":{}}'

    lines = f"""cookie: a=b; kbs-session-id={"01" * 42}
authorization: Bearer eyJhbGciOiJFZERTQSJ9.e30.AAAA
traceparent: 00-{"ab" * 16}-{"cd" * 8}-01
x-forwarded-for: [2001:db8::1]:80, 192.0.2.1"""
    for start in (
        "POST /kbs/v0/auth",
        "POST /kbs/v0/attest",
        "GET /kbs/v0/resource/a/b/c?d=e",
        "GET /v1/admin/keys/a/b",
        "POST /v1/session",
        f"GET /v1/trust?nonce={'00' * 16}",
    ):
        yield CUT.join([start.encode(), lines.encode(), b'{"version":"0.4.0","tee":"sample"}', b""])

    fields = [["content-length", b"4"], ["accept", b"*/*"]]
    for head in {"method": "POST", "target": "/a?b", "fields": fields, "body": True}, {"status": 200, "fields": fields}:
        yield CUT.join([cbor2.dumps(head), b"bo", b"dy", cbor2.dumps(fields[1:]), b""])


def traffic(binary: Path, work: Path) -> list[bytes]:
    """What a simulated guest and a dev broker send each other on loopback, and the files that they make."""
    seen: list[bytes] = []
    serve = [str(binary), "serve", "--dev", "--json", "--listen", "127.0.0.1:0", "--data-dir", "data"]
    with subprocess.Popen(serve, cwd=work, stdout=subprocess.PIPE) as broker:
        assert broker.stdout
        address = json.loads(broker.stdout.readline())["url"].removeprefix("http://")

        class Recorder(http.server.BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                body = self.rfile.read(int(self.headers.get("content-length", 0)))
                upstream = http.client.HTTPConnection(address)
                upstream.request(self.command, self.path, body, dict(self.headers))
                response = upstream.getresponse()
                seen.extend([CUT.join([f"{self.command} {self.path}".encode(), b"", body, b""]), body, response.read()])
                self.send_response_only(response.status)
                self.end_headers()
                self.wfile.write(seen[-1])

            do_POST = do_GET

        recorder = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Recorder)
        threading.Thread(target=recorder.serve_forever, daemon=True).start()
        script = f"""
            . data/dev.env
            export KEYVOUCH_URL=http://127.0.0.1:{recorder.server_port}
            export KEYVOUCH_ATTESTER=sim-snp KEYVOUCH_STATE_DIR=state
            "$0" evidence collect --out evidence
            "$0" reference add good --from-evidence evidence
            "$0" reference show good >out/reference
            "$0" key create k --allow good
            "$0" seal --key k evidence/report.bin out/sealed
            "$0" unseal out/sealed plain --rats-model passport
            "$0" datakey new k --context a=1 --edek-out out/edek
            "$0" enrol --as good >out/credential
            "$0" audit export | head -n 1 >out/heading
            "$0" backup out/backup --data-dir data
            cp state/*.identity data/root.key out
        """
        (work / "out").mkdir()
        try:
            subprocess.run(["sh", "-ec", script, binary], cwd=work, check=True, stdout=subprocess.DEVNULL)
        finally:
            broker.terminate()
    return seen + [file.read_bytes() for file in (work / "out").iterdir()]


def main(binary: Path, vectors: Path, out: Path) -> None:
    manual = "".join(page.read_text() for page in (Path(__file__).parent.parent / "docs").glob("*.md"))
    with tempfile.TemporaryDirectory() as work:
        sources = [
            *re.findall(r"```(?:toml|rego)[^\n]*\n(.*?)```", manual, re.DOTALL),
            *traffic(binary, Path(work)),
            *(file.read_bytes() for file in vectors.rglob("*") if file.is_file()),
        ]
    out.mkdir(parents=True, exist_ok=True)
    for seed in {*nested(sources), *captures(vectors), *made_up()}:
        if len(seed) <= LONGEST:
            (out / hashlib.sha256(seed).hexdigest()).write_bytes(seed)


if __name__ == "__main__":
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
