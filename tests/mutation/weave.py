"""Puts every mutant into one copy of the source, each behind a switch."""

import json
import re
import subprocess
import zlib
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Mutant:
    name: str
    file: str
    # The function's body. An `ensure!` has none, since the macro is the switch.
    body: tuple[int, int] | None
    span: tuple[int, int]
    replacement: str

    @property
    def id(self) -> int:
        return zlib.crc32(self.name.encode())

    @property
    def place(self) -> int:
        return zlib.crc32(f"{self.file}{self.body}".encode()) if self.body else self.id


def find(root: Path) -> list[Mutant]:
    """Those of cargo-mutants, which does not look into macros, and the removal of each `ensure!` in the same files.

    A `const fn` can hold no switch, and is left out.
    """
    listed = json.loads(subprocess.check_output(["cargo", "mutants", "--workspace", "--list", "--json"], cwd=root))
    mutants = []
    for file in sorted({entry["file"] for entry in listed}):
        text = (root / file).read_text()
        starts = [0, *(match.end() for match in re.finditer("\n", text))]
        for entry in (entry for entry in listed if entry["file"] == file and entry["function"]):
            (first, last), span = (
                [starts[span[end]["line"] - 1] + span[end]["column"] - 1 for end in ("start", "end")]
                for span in (entry["function"]["span"], entry["span"])
            )
            body = (text.index("{\n", text.index("fn ", first)), last)
            if "const fn " not in text[first : body[0]]:
                mutants.append(Mutant(entry["name"], file, body, (span[0], span[1]), entry["replacement"]))
        for match in re.finditer(r"\bensure!\(", text):
            line = text.count("\n", 0, match.start()) + 1
            mutants.append(Mutant(f"{file}:{line}: remove ensure!", file, None, match.span(), ""))
    return mutants


def weave(text: str, mutants: list[Mutant]) -> tuple[str, dict[int, Mutant]]:
    """A file with its mutants, and the mutant that each added line belongs to."""

    def original(start: int, end: int) -> str:
        piece = text[start:end]
        for check in reversed([mutant for mutant in mutants if not mutant.body and start <= mutant.span[0] < end]):
            before, after = piece[: check.span[0] - start], piece[check.span[1] - start :]
            piece = f"{before}keyvouch_protocol::ensure_unless!({check.id}, {after}"
        return piece

    out, done, owners = "", 0, {}
    for start, end in sorted({mutant.body for mutant in mutants if mutant.body}):
        here = [mutant for mutant in mutants if mutant.body == (start, end)]
        switch = f"keyvouch_protocol::switch::chosen({here[0].place}, &{[mutant.id for mutant in here]})"
        out += f"{original(done, start)}{{ match {switch} {{ 0 => {original(start, end)}\n"
        for mutant in here:
            arm = f"{mutant.id} => {text[start : mutant.span[0]]}{mutant.replacement}{text[mutant.span[1] : end]}\n"
            owners |= {out.count("\n") + 1 + line: mutant for line in range(arm.count("\n"))}
            out += arm
        out, done = out + "_ => unreachable!() } }", end
    return out + original(done, len(text)), owners


def build(root: Path, work: Path, mutants: list[Mutant], unviable: set[str]) -> dict[str, str]:
    """Builds the tests in `work`, and returns each binary with its package. What does not compile goes into `unviable`."""
    tree, files = work / "tree", {mutant.file for mutant in mutants} | {"protocol/src/lib.rs"}
    excluded = [f"--exclude=/{path}" for path in (".git", "target", *files)]
    subprocess.run(["rsync", "-rlpc", *excluded, f"{root}/", tree], check=True)

    def write(file: str, text: str) -> None:
        if not (tree / file).exists() or (tree / file).read_text() != text:
            (tree / file).write_text(text)

    switch = (root / "tests/mutation/switch.rs").read_text().replace("SESSIONS", str(work / "sessions"))
    write("protocol/src/switch.rs", switch)
    library = (root / "protocol/src/lib.rs").read_text()
    write("protocol/src/lib.rs", library + "extern crate self as keyvouch_protocol;\npub mod switch;\n")
    while True:
        owners = {}
        for file in {mutant.file for mutant in mutants}:
            viable = [mutant for mutant in mutants if mutant.file == file and mutant.name not in unviable]
            woven, owners[file] = weave((root / file).read_text(), viable)
            write(file, woven)
        command = ["cargo", "test", "--workspace", "--no-run", "--quiet", "--message-format=json"]
        built = subprocess.run(
            [*command, "--target-dir", work / "target"], cwd=tree, stdout=subprocess.PIPE, check=False
        )
        messages = [json.loads(line) for line in built.stdout.splitlines()]
        if built.returncode == 0:
            tests = [message for message in messages if message.get("executable") and message["profile"]["test"]]
            return {test["executable"]: str(Path(test["manifest_path"]).parent) for test in tests}
        errors = [message["message"] for message in messages if message.get("message", {}).get("level") == "error"]
        places = [(span["file_name"], span["line_start"]) for error in errors for span in outermost(error["spans"])]
        broken = {owners[file][line].name for file, line in places if line in owners.get(file, {})}
        if not broken:
            raise SystemExit("".join(error["rendered"] for error in errors))
        unviable |= broken


def outermost(spans: list[dict]) -> list[dict]:
    """Where each primary span is in our source, outside any macro."""
    found = []
    for span in (span for span in spans if span["is_primary"]):
        while span["expansion"]:
            span = span["expansion"]["span"]
        found.append(span)
    return found
