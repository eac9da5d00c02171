"""The desktop's part of a flash."""

import logging
import tempfile
from pathlib import Path
from typing import Any

from shred_common.atomic import new_file
from shred_deploy.desktop.pack_code import agent_files
from shred_deploy.desktop.release_archive import ReleaseArchive
from shred_deploy.desktop.ssh import Board, Connection
from shred_deploy.desktop.targets import Target
from shred_deploy.desktop.wheels import Wheels
from shred_deploy.shared.layout import PROBATION

log = logging.getLogger(__name__)


def flash(parcel: ReleaseArchive, board: Board, probation_s: float) -> dict[str, Any]:
    """The board's status, once the release has passed its probation."""
    with Connection(board, wheels=True) as connection:
        staged = stage(parcel, connection)
        log.info("The self-test passed, in %s on %s.", staged["precision"], staged["engine"])
        return dict(connection.ask("activate", release=staged["release"], probation_s=probation_s))


def stage(parcel: ReleaseArchive, connection: Connection) -> dict[str, Any]:
    """Puts a release beside the others, and gives its name and what its self-test found."""
    wheels = Wheels(Target(**connection.ask("describe")), parcel.options.engine)
    reusable = connection.ask("prepare", environment=parcel.environment(wheels))
    with tempfile.TemporaryFile() as file:
        parcel.write(file, wheels, whole=parcel.options.rebuild or not reusable)
        size = file.tell()
        file.seek(0)
        log.info("Sending %.1f MB to %s.", size / 1e6, connection.board.host)
        return dict(connection.ask("stage", file, size))


def describe(board: Board) -> Target:
    with Connection(board, root=False, wheels=True) as connection:
        return Target(**connection.ask("describe"))


def write_archive(parcel: ReleaseArchive, target: Target, path: Path, probation_s: float) -> None:
    """The same parcel with the agent in it, which makes it a program that Python can run."""
    more = {**agent_files(wheels=True), PROBATION: str(probation_s).encode()}
    with new_file(path) as scratch:
        if parcel.has_secrets:
            scratch.chmod(0o600)
            log.warning("%s holds the rig's passwords or keys. Delete it once the board is flashed.", path)
        with scratch.open("wb") as file:
            parcel.write(file, Wheels(target, parcel.options.engine), whole=True, more=more)
