"""Flash a release over SSH, or write it as an offline archive for a board that the desktop cannot reach."""

import logging
import tempfile
from pathlib import Path

from shred_common.atomic import new_file
from shred_deploy.desktop.pack_code import agent_files
from shred_deploy.desktop.release_archive import ReleaseArchive
from shred_deploy.desktop.ssh import Board, Connection
from shred_deploy.desktop.targets import SYSTEMS, Target
from shred_deploy.desktop.wheels import Wheels
from shred_deploy.shared.layout import PROBATION
from shred_deploy.shared.results import BoardStatus, StagedRelease

log = logging.getLogger(__name__)


def flash(archive: ReleaseArchive, board: Board, probation_s: float) -> BoardStatus:
    """Stage a release, put it on probation, and return the board's status once it has passed.

    Raises:
        ShredError: A step failed, and the board stays on its previous release. Or the connection was lost:
            a probation that had begun by then goes on without the desktop.
    """
    with Connection(board, with_packaging=True) as connection:
        staged = stage(archive, connection)
        log.info("The self-test passed, in %s on %s.", staged["precision"], staged["engine"])
        status: BoardStatus = connection.request(
            "activate", release=staged["release"], probation_s=probation_s
        )
    return status


def stage(archive: ReleaseArchive, connection: Connection) -> StagedRelease:
    """Install and self-test a release, without running it. Wheels are sent only if the board needs them."""
    wheels = Wheels(Target(**connection.request("describe")), archive.options.engine, archive.extras)
    has_environment = connection.request("prepare", environment=archive.environment_hash(wheels))
    with tempfile.TemporaryFile() as file:
        archive.write(file, wheels, with_wheels=archive.options.rebuild or not has_environment)
        size = file.tell()
        file.seek(0)
        log.info("Sending %.1f MB to %s.", size / 1e6, connection.board.host)
        staged: StagedRelease = connection.request("stage", file, size)
    return staged


def target_of(board: Board) -> Target:
    """The stock system that the board's host names, or else what the board says of itself over SSH."""
    if board.host in SYSTEMS:
        return Target.named(board.host)
    with Connection(board, root=False, with_packaging=True) as connection:
        return Target(**connection.request("describe"))


def write_offline_archive(archive: ReleaseArchive, target: Target, path: Path, probation_s: float) -> None:
    """Write the release with its wheels and the agent, as a zip file that the board's Python can run."""
    extra_files = {**agent_files(with_packaging=True), PROBATION: str(probation_s).encode()}
    with new_file(path) as scratch:
        if archive.has_secrets:
            scratch.chmod(0o600)
            log.warning("%s holds the rig's passwords or keys. Delete it once the board is flashed.", path)
        with scratch.open("wb") as file:
            wheels = Wheels(target, archive.options.engine, archive.extras)
            archive.write(file, wheels, with_wheels=True, extra_files=extra_files)
