"""Running a process, and measuring its time and its peak memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass


@dataclass
class Run:
    """`cpu` includes the workers that it waited for; `megabytes` is the peak of the largest process."""

    cpu: float
    wall: float
    megabytes: float
    output: str

    @property
    def json(self):
        return json.loads(self.output)


def measured(*command, **environment):
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.monotonic()
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=errors, env=os.environ | environment)
        _, status, usage = os.wait4(process.pid, 0)
        wall, process.returncode = time.monotonic() - began, status
        output.seek(0)
        errors.seek(0)
        if status:
            raise SystemExit(f"{' '.join(map(str, command))} failed:\n{errors.read()}")
        unit = 1e6 if sys.platform == "darwin" else 1e3
        return Run(usage.ru_utime + usage.ru_stime, wall, usage.ru_maxrss / unit, output.read())


def modelspec(*arguments, **environment):
    return measured(sys.executable, "-m", "modelspec", *arguments, **environment)
