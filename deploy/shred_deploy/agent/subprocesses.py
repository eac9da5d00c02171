"""Run programs on the board, in a fixed environment and never through a shell."""

import json
import pwd
import subprocess
from pathlib import Path
from typing import Any

from shred_common.errors import InputError, ShredError
from shred_deploy.shared.layout import USER, Release
from shred_deploy.shared.port_checks import groups_of

ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "LANG": "C.UTF-8", "OPENBLAS_NUM_THREADS": "1"}


def run_unchecked(*command: str | Path, **options: Any) -> subprocess.CompletedProcess[str]:
    """Run a program and capture its output, whatever its exit status. `options` go to `subprocess.run`."""
    settings = {"env": ENVIRONMENT, "cwd": "/", "stdin": subprocess.DEVNULL, **options}
    return subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", **settings)


def run(*command: str | Path) -> str:
    """Run a program and return its output, or raise ShredError if it fails."""
    process = run_unchecked(*command)
    if process.returncode:
        raise ShredError(f"{Path(command[0]).name} failed: {_error_message(process)}")
    return process.stdout


def run_job(release: Release, job: str) -> Any:
    """Run a job of `shred_deploy.service` as the service's user, and return the JSON that it prints.

    The job is the release's own code, in its own environment, and may be older or newer than the agent.
    """
    account = pwd.getpwnam(USER)
    identity = {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": groups_of(USER)}
    command: list[str | Path] = [release.python, "-I", "-m", "shred_deploy.service", job, release.folder]
    try:
        process = run_unchecked(*command, **identity)
    except OSError as error:
        raise ShredError(
            f"The user {USER} cannot run {release.python.resolve()} ({error.strerror}). "
            "Name a Python that every user can read with --python, and flash with --rebuild."
        ) from error
    if process.returncode:
        error_type = InputError if process.returncode == InputError.exit_status else ShredError
        raise error_type(_error_message(process))
    return json.loads(process.stdout.splitlines()[-1])


def _error_message(process: subprocess.CompletedProcess[str]) -> str:
    """The last line of standard error, unless there is none or a signal killed the program."""
    lines = process.stderr.strip().splitlines()
    return lines[-1] if lines and process.returncode > 0 else f"It ended with status {process.returncode}."
