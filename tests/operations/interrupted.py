"""Runs `abslope retrain` again and again, and interrupts each run while it saves.

    python interrupted.py kill|full STORE ARGUMENTS...

For each number on standard input it forks one run and prints its exit status. `kill` sends SIGKILL after that
many calls of file functions; `full` lets no file grow past that many bytes.
"""

import os
import resource
import signal
import sys

from tables import once

from abslope.retraining import job
from abslope.store import Store
from abslope_service.cli.main import main

FILE_CALLS = {"open", "write", "flush", "fsync", "chmod", "replace", "close", "flock", "unlink"}
mode, folder, *arguments = sys.argv[1:]


def run(store):
    sys.argv = ["abslope", "retrain", *arguments, "--store", store]
    try:
        main()
    except SystemExit as stop:
        return stop.code


def sabotage(step):
    publish, calls = Store.publish, []

    def watch(frame, event, function):
        if event == "c_call" and function.__name__ in FILE_CALLS:
            calls.append(function)
            if len(calls) > step:
                os.kill(os.getpid(), signal.SIGKILL)

    def interrupted(*given, **keywords):
        if mode == "kill":
            sys.setprofile(watch)
        else:
            resource.setrlimit(resource.RLIMIT_FSIZE, (step, step))
        try:
            return publish(*given, **keywords)
        finally:
            sys.setprofile(None)

    Store.publish = interrupted


report, sys.stdout = sys.stdout, sys.stderr
job.train_model, job.hold_out, job._judge = map(once, (job.train_model, job.hold_out, job._judge))
print(run(f"{folder}-rehearsal"), file=report, flush=True)
for line in sys.stdin:
    if (child := os.fork()) == 0:
        sabotage(int(line))
        os._exit(run(folder))
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), file=report, flush=True)
