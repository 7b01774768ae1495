"""Faults that take too long for the suite, on real processes: python -m tests.examples.long_drill

A site that is killed outright is noticed only by a round's timeout, so this takes some minutes.
It then follows docs/consortium.md, and runs the demo in both its modes.
"""

import re
import signal
import time

from examples.deploy import __main__ as demo
from examples.offline import sandbox
from tests.examples import walkthrough
from tests.examples.drill import Drill

TIMEOUT_SECONDS = 60


def step(what, log, pattern):
    found = re.search(pattern, log)
    assert found, log
    print(f"{time.strftime('%X')} {what}: {found[0]}", flush=True)


def faults(drill):
    first, second, third = drill.hospitals
    roster, ledger = drill.roster.read_text(), second.config.pop("ledger")
    for hospital in drill.hospitals:
        (hospital.folder / "roster.txt").write_text(roster.replace(third.public_key, "#"))
    drill.connect()
    drill.submit()
    log = drill.finished()
    step("A site has no ledger", log, r"Of node \d+: [^.]*needs a ledger file[^.]*\.[^.]*\.")
    step("A site is not enrolled", log, rf"Of node \d+: its own roster.*?{third.public_key}")
    assert not any(map(drill.answered, drill.hospitals))

    drill.stop(second, signal.SIGTERM)
    second.config["ledger"] = ledger
    drill.connect(second)
    pasted = "".join(f"> {line[:70]}\r\n> {line[70:]}\xa0\r\n" for line in roster.splitlines())
    for hospital, encoding in zip(drill.hospitals, ("utf-16", "utf-8-sig", "cp1252"), strict=True):
        (hospital.folder / "roster.txt").write_bytes(pasted.encode(encoding))
    drill.settings |= {"rounds": 8, "min-cohort": 700, "nodes": 2, "timeout": TIMEOUT_SECONDS}
    time.sleep(TIMEOUT_SECONDS / 3)  # for it to connect, since the run would start with two
    drill.submit()
    with drill.stuck(third, 1):
        drill.stop(third, signal.SIGKILL)
    drill.after_round(2)
    drill.connect(third)
    log = drill.finished()
    step("A site is killed", log, r"Round 1 releases nothing.*")
    step("The others go on", log, r"Rounds released: 7 of 8")
    step("It is taken back", log, r"Privacy of each of 2400 patients")
    assert drill.answered(first) == list(range(1, 9))
    print("It answered rounds", drill.answered(third))


if __name__ == "__main__":
    with sandbox() as box:
        faults(Drill(box))
    with sandbox() as box:
        walkthrough.check(*walkthrough.follow(box, real=True))
    assert demo.main(["--separate-shuffler"]) == demo.main([]) == 0
