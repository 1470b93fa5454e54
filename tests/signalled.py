"""`loudar`, which sends itself a signal at an exact moment: python signalled.py MOMENT ARGUMENTS…"""

import os
import signal
import sys

from loudar_jax.cli import main

moment, *arguments = sys.argv[1:]
reports = []


def watch(event, details):
    if moment == "term" and event == "open" and str(details[0]).endswith("metrics.jsonl") and details[1] == "a":
        reports.append(event)
        if len(reports) == 2:
            os.kill(os.getpid(), signal.SIGTERM)
    # Long before the loop, while the corpus is read.
    if moment == "early" and event == "open" and str(details[0]).endswith("clean.json"):
        os.kill(os.getpid(), signal.SIGTERM)
    # Inside the save of step 4: its arrays are on their way, and it does not yet have its name.
    if moment == "kill" and event == "os.rename" and "checkpoints/4." in str(details[0]):
        os.kill(os.getpid(), signal.SIGKILL)


sys.addaudithook(watch)
main(arguments)
