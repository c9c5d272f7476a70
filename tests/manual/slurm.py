"""Stand-ins for SLURM's two commands: a queue that runs its first job on this machine, and never starts the others."""

import contextlib
import os
import signal

import dask

from funcreg.dask_workers import WorkerWatch

SBATCH = """\
#!/bin/bash
if mkdir "$(dirname "$0")/started" 2>/dev/null; then
    set -m
    bash -c "$(cat "$1")" >"$(dirname "$0")/started/log" 2>&1 &
    echo $! >"$(dirname "$0")/started/group"
fi
echo "Submitted batch job $$"
"""


@contextlib.contextmanager
def queue(folder, monkeypatch):
    folder.mkdir()
    for name, script in {"sbatch": SBATCH, "scancel": "#!/bin/bash\n"}.items():
        (folder / name).write_text(script)
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    watch = WorkerWatch.__init__  # a job that fails must not leave the test waiting for the example's hour
    monkeypatch.setattr(WorkerWatch, "__init__", lambda self, client, patience: watch(self, client, min(patience, 120)))
    loopback = {
        "jobqueue.slurm.scheduler-options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        "jobqueue.slurm.worker-extra-args": ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
    }
    try:
        with dask.config.set(loopback):
            yield
    finally:
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            os.killpg(int((folder / "started/group").read_text()), signal.SIGKILL)
