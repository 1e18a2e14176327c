"""Runs the commands of docs/first-steps.md, and checks the output that the page shows. Its argument is the binary.

Every `sh` and `python` block runs, except under the heading "Install". A `text` block is what the block before it
prints, and a line of nothing but "…" stands for any number of lines.
"""

import math
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs/first-steps.md"
INTERPRETERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}
FRACTION = re.compile(r"-?\d+\.\d+(?:e-?\d+)?")
ANY_LINES = "…"


@dataclass
class Step:
    language: str
    code: str
    shown: str = ANY_LINES


def read_steps(page: str) -> list[Step]:
    page = re.sub(r"^## Install\n.*?(?=^## )", "", page, flags=re.MULTILINE | re.DOTALL)
    steps: list[Step] = []
    for language, body in re.findall(r"^```(\w*)\n(.*?)^```$", page, flags=re.MULTILINE | re.DOTALL):
        if language in INTERPRETERS:
            steps.append(Step(language, body))
        elif language == "text" and steps:
            steps[-1].shown = body
        else:
            sys.exit(f"{PAGE.name}: this block is neither a command nor its output:\n{body}")
    return steps


def is_close(shown: str, printed: str) -> bool:
    """Another processor's arithmetic may move a figure by one in its last digit."""
    last_digit = 10.0 ** int(Decimal(shown).as_tuple().exponent)
    return math.isclose(float(shown), float(printed), abs_tol=1.5 * last_digit)


def is_same_line(shown: str, printed: str) -> bool:
    """Words and whole numbers must be equal, and fractions close. Spacing does not count."""
    if FRACTION.sub("#", shown).split() != FRACTION.sub("#", printed).split():
        return False
    return all(map(is_close, FRACTION.findall(shown), FRACTION.findall(printed)))


def matches(shown: list[str], printed: list[str]) -> bool:
    if not shown:
        return not printed
    if shown[0] == ANY_LINES:
        return any(matches(shown[1:], printed[skipped:]) for skipped in range(len(printed) + 1))
    return bool(printed) and is_same_line(shown[0], printed[0]) and matches(shown[1:], printed[1:])


def check(step: Step, folder: Path, environment: dict[str, str]) -> None:
    run = subprocess.run(
        [*INTERPRETERS[step.language], step.code],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        check=False,
    )
    if run.returncode != 0:
        sys.exit(f"{PAGE.name}:\n{step.code}\nfailed with status {run.returncode}:\n{run.stdout}")
    if not matches(step.shown.splitlines(), run.stdout.splitlines()):
        sys.exit(f"{PAGE.name}:\n{step.code}\nprinted:\n{run.stdout}\nbut the page shows:\n{step.shown}")


def main() -> None:
    binary = Path(sys.argv[1]).resolve(strict=True)
    steps = read_steps(PAGE.read_text(encoding="utf-8"))
    if not steps:
        sys.exit(f"{PAGE.name} has no commands")
    with tempfile.TemporaryDirectory() as scratch:
        # What the section "Install" leaves: the command on the PATH, and an empty folder in a checkout.
        checkout = Path(scratch)
        (checkout / "virtual-radio").symlink_to(ROOT / "virtual-radio")
        (checkout / "play").mkdir()
        (checkout / "bin").mkdir()
        (checkout / "bin/aircomp").symlink_to(binary)
        environment = os.environ | {"PATH": f"{checkout / 'bin'}:{os.environ['PATH']}", "AIRCOMP": str(binary)}
        for step in steps:
            check(step, checkout / "play", environment)
    print(f"{PAGE.name}: all {len(steps)} blocks ran, and printed what the page shows")


if __name__ == "__main__":
    main()
