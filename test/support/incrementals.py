"""Makes a long seeded history of snapshots, and counts the wrong copies of them.

usage: incrementals.py make SOURCE FOLDER SEED COUNT [rewriting]
       incrementals.py compare FOLDER BACKUPS SPARE_FOLDER
"""
import json
import os
import re
import subprocess
import sys
import time

from history import History, RewritingHistory
from manifest import describe


def btrfs(*args):
    subprocess.run(["btrfs", "-q", *args], check=True)


def make(source, folder, seed, count, kind=None):
    """Each snapshot is sent on top of the one before it, which may be its ancestor, its sibling or its descendant."""
    history, snapshots, other = (RewritingHistory if kind else History)(source, seed), [], f"{source}-other"
    for index in range(int(count) + 1):
        turn = history.random.choice(["go on"] * 7 + ["roll back", "branch", "return"]) if index else "go on"
        taken = source
        if turn == "roll back":
            btrfs("subvolume", "delete", source)
            btrfs("subvolume", "snapshot", history.random.choice(snapshots), source)
        elif turn == "branch":
            if not os.path.exists(other):
                btrfs("subvolume", "snapshot", source, other)
            taken = other
        elif turn == "return":
            taken = history.random.choice(snapshots)
        if turn != "return":
            history.root = os.fsencode(taken)
            history.run(history.random.choice([3, 10, 25]) if index else 60)
        snapshots.append(f"{folder}/" + time.strftime("home-%Y%m%d-%H%M%S", time.gmtime(1_700_000_000 + 60 * index)))
        btrfs("subvolume", "snapshot", "-r", taken, snapshots[-1])


def leniently(lines):
    """btrfs receive makes no promise about holes or the time of the root."""
    return [re.sub(r" mtime=\d+", "", lines[0])] + [re.sub(r" data=\[.*?\]", "", line) for line in lines[1:]]


def verdict_on_progs(parent, snapshot, expected, spare):
    """Our copy of the parent is the only one on the disk, so one wrong copy is not counted again in the next."""
    send = subprocess.Popen(["btrfs", "-q", "send", "--compressed-data", "-p", parent, snapshot], stdout=subprocess.PIPE)
    receive = subprocess.run(["btrfs", "-q", "receive", spare], stdin=send.stdout, capture_output=True)
    send.stdout.close()
    send.wait()
    copy = f"{spare}/{os.path.basename(snapshot)}"
    same = receive.returncode == 0 and leniently(list(describe(copy, "--no-holes"))) == leniently(expected)
    btrfs("subvolume", "delete", copy)
    return "right" if same else "failed" if receive.returncode else "silently wrong"


def compare(folder, backups, spare):
    names = sorted(name for name in os.listdir(folder) if not name.startswith("."))
    result = {"compared": 0, "differences": [], "progs": {"right": 0, "failed": 0, "silently wrong": 0}}
    for parent, name in zip(names, names[1:]):
        expected = list(describe(f"{folder}/{name}"))
        result["compared"] += 1
        result["differences"] += [f"{name} {line}" for line in sorted(set(expected) ^ set(describe(f"{backups}/{name}")))]
        result["progs"][verdict_on_progs(f"{folder}/{parent}", f"{folder}/{name}", expected, spare)] += 1
    print(json.dumps(result))


if __name__ == "__main__":
    {"make": make, "compare": compare}[sys.argv[1]](*sys.argv[2:])
