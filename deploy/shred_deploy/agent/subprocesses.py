"""Running the board's own programs. No shell is ever involved."""

import json
import pwd
import subprocess
from pathlib import Path
from typing import Any

from shred_common.errors import InputError, ShredError
from shred_deploy.shared.health_checks import groups_of
from shred_deploy.shared.layout import USER, Release

ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "LANG": "C.UTF-8", "OPENBLAS_NUM_THREADS": "1"}


def attempt(*command: str | Path, **options: Any) -> subprocess.CompletedProcess[str]:
    settings = {"env": ENVIRONMENT, "cwd": "/", "stdin": subprocess.DEVNULL, **options}
    return subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", **settings)


def run(*command: str | Path) -> str:
    done = attempt(*command)
    if done.returncode:
        raise ShredError(f"{Path(command[0]).name} failed: {_last_words(done)}")
    return done.stdout


def ask_release(release: Release, job: str) -> Any:
    """The answer of one of the service's jobs, run as the service's user in the release's environment."""
    account = pwd.getpwnam(USER)
    identity = {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": groups_of(USER)}
    try:
        done = attempt(release.python, "-I", "-m", "shred_deploy.service", job, release.folder, **identity)
    except OSError as error:
        raise ShredError(
            f"The user {USER} cannot run {release.python.resolve()} ({error.strerror}). "
            "Name a Python that every user can read with --python, and flash with --rebuild."
        ) from error
    if done.returncode:
        raise (InputError if done.returncode == InputError.exit_status else ShredError)(_last_words(done))
    return json.loads(done.stdout.splitlines()[-1])


def _last_words(done: subprocess.CompletedProcess[str]) -> str:
    said = done.stderr.strip().splitlines()
    return said[-1] if said and done.returncode > 0 else f"It ended with status {done.returncode}."
