"""Run one of a release's jobs: `python -m shred_deploy.service run|safe|selftest|doctor RELEASE_FOLDER`.

This command line must never change, since one systemd unit and one agent serve releases of any age.
"""

import json
import logging
import os
import sys
import traceback
from importlib import import_module
from pathlib import Path

from shred_common.errors import InputError, ShredError
from shred_deploy.shared.layout import CACHE, Release

SYSLOG_PRIORITIES = {logging.ERROR: 3, logging.WARNING: 4}


class _JournalFormatter(logging.Formatter):
    """Under systemd, start each line with the prefix from which the journal takes its priority."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"<{SYSLOG_PRIORITIES.get(record.levelno, 6)}>" if "JOURNAL_STREAM" in os.environ else ""
        return "\n".join(prefix + line for line in super().format(record).splitlines())


def main(job: str, folder: str) -> int:
    """Call the `main` of the module named `job`, print any result as JSON, and return the exit status."""
    # After a clean exit, the loop has sent the safe values itself. After a refusal it has sent nothing, and
    # the actuators may be another controller's.
    exited = os.environ.get("EXIT_CODE") == "exited"
    if job == "safe" and exited and os.environ.get("EXIT_STATUS") in ("0", str(InputError.exit_status)):
        return 0
    os.environ["XDG_CACHE_HOME"] = str(
        Path(folder, CACHE).resolve()
    )  # the self-test compiles, and `run` loads
    handler = logging.StreamHandler()
    handler.setFormatter(_JournalFormatter())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    sys.excepthook = lambda _, error, __: logging.error("".join(traceback.format_exception(error)))
    try:
        result = import_module(f"shred_deploy.service.{job}").main(Release(Path(folder).resolve()))
    except ShredError as error:
        logging.error("%s", error)
        return error.exit_status
    if result is not None:
        print(json.dumps(result))
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
