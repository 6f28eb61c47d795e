"""Mutation-tests the files in .cargo/mutants.toml with one build, where cargo-mutants would take one for each mutant.

Usage: run.py WORK_DIR [SECONDS]

A mutant meets the tests that reach it, likeliest first, until one fails or they have had SECONDS (default 15).
Run again in the same directory, it gives the survivors further tests. It needs cargo-mutants, rsync, and what the ignored tests need.
"""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import weave

ROOT = Path(__file__).resolve().parents[2]
# Slow, and about something else.
SKIPPED = re.compile(
    r"(channel|docs|faults|interop|operating|properties|upgrade|identity::nginx|kms::(agent|backup|postgres|roots|vault))::"
)


def passes(work: Path, test: tuple[str, str, str], mutant: int, patience: float) -> tuple[bool, list[int]]:
    """Whether a test passes with this mutant on. With none, also the places that it reached."""
    (name, binary, package), sessions = test, work / "sessions"
    script = f'echo {mutant} >"$0/$$" && rm -f "$0/$$.reached" && exec "$@"'
    command = ["sh", "-c", script, sessions, binary, "--include-ignored", "--exact", name]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=package, start_new_session=True, **quiet) as child:
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(patience)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
    reached = sessions / f"{child.pid}.reached"
    return child.returncode == 0, [*map(int, reached.read_text().split())] if reached.exists() else []


def words(text: str) -> set[str]:
    return {word[:5].lower() for word in re.findall("[A-Za-z][a-z]{2,}", text)}


def main(work: Path, seconds: float) -> None:
    (work / "sessions").mkdir(parents=True, exist_ok=True)
    saved = work / "state.json"
    state = (
        json.loads(saved.read_text()) if saved.exists() else {"unviable": [], "tests": {}, "caught": {}, "tried": {}}
    )
    mutants, unviable = weave.find(ROOT), set(state["unviable"])
    tests = {}
    for binary, package in weave.build(ROOT, work, mutants, unviable).items():
        names = re.findall(r"(.+): test", subprocess.check_output([binary, "--list"], text=True))
        tests |= {f"{Path(package).name} {name}": (name, binary, package) for name in names if not SKIPPED.match(name)}
    state["unviable"], saving = sorted(unviable), threading.Lock()

    def save() -> None:
        with saving:
            saved.write_text(json.dumps(state))

    # Which tests have caught mutants in each place, and in each file.
    record: Counter[tuple[object, str]] = Counter()

    def survey(test: str) -> None:
        started = time.monotonic()
        passed, reached = passes(work, tests[test], 0, 600)
        if passed:
            state["tests"][test] = (time.monotonic() - started, reached)
        else:
            print(f"left out, as it fails with no mutant: {test}", flush=True)

    def attack(mutant: weave.Mutant) -> None:
        text = (ROOT / mutant.file).read_text()
        topics = words(mutant.name + text[text.rfind("\n", 0, mutant.span[0]) : text.find("\n", mutant.span[0])])
        neighbours = {other.place for other in mutants if other.file == mutant.file}

        def promise(test: str) -> float:
            """A test is likelier to notice if it shares rare words with the mutant, goes where few go, or has before."""
            took, places = state["tests"][test]
            shared = sum(4 / named[word] ** 0.5 for word in topics & words(test))
            rare = sum(4 / reached[place] for place in neighbours.intersection(places))
            caught = 6 * record[mutant.place, test] + min(record[mutant.file, test], 2)
            return (0.1 + shared + rare + caught) / (took + 0.3)

        reaching = [test for test, (_, places) in state["tests"].items() if test in tests and mutant.place in places]
        spent, tried = 0, state["tried"].setdefault(mutant.name, [])
        for test in sorted(set(reaching).difference(tried), key=promise, reverse=True):
            took, _ = state["tests"][test]
            if not passes(work, tests[test], mutant.id, 20 + 5 * took)[0]:
                state["caught"][mutant.name] = test
                record.update([(mutant.place, test), (mutant.file, test)])
                save()
                return
            tried.append(test)
            if (spent := spent + took) > seconds:
                break
        save()
        print(f"survived {len(tried)} of the {len(reaching)} tests that reach it: {mutant.name}", flush=True)

    viable = [mutant for mutant in mutants if mutant.name not in unviable]
    save()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(survey, tests.keys() - state["tests"].keys()))
        save()
        named = Counter(word for test in state["tests"] for word in words(test))
        reached = Counter(place for _, places in state["tests"].values() for place in set(places))
        left = [mutant for mutant in viable if mutant.name not in state["caught"]]
        list(pool.map(attack, sorted(left, key=lambda mutant: mutant.body is not None)))
    for kind, some in ("checks removed", [m for m in viable if not m.body]), ("others", [m for m in viable if m.body]):
        print(f"{kind}: {sum(mutant.name in state['caught'] for mutant in some)} of {len(some)} caught")
    print(f"{len(mutants) - len(viable)} did not compile")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), float(sys.argv[2]) if sys.argv[2:] else 15)
