"""Stage a release: unpack its archive, build its environment and run its self-test.

The running release is not touched, and whatever a failed attempt wrote is removed.
"""

import json
import logging
import shutil
import time
import zipfile
from pathlib import Path

from shred_common.errors import ShredError
from shred_deploy.agent import platform_info, systemd, venv
from shred_deploy.agent.subprocesses import run, run_job
from shred_deploy.shared import port_checks
from shred_deploy.shared.layout import BUNDLE, CACHE, PRIVATE, SPEC, USER, Release, ReleaseSpec, Store
from shred_deploy.shared.results import SelfTestResult

SPARE_BYTES = 16 << 20
INSTALLED_SIZE_RATIO = 6  # to a wheel's own size, counting bytecode and the wheel itself while it is unpacked

log = logging.getLogger(__name__)


def check_disk_space(store: Store, needed_bytes: int) -> None:
    """Raise ShredError unless the store's disk can take that much, with some to spare."""
    needed_bytes += SPARE_BYTES
    free_bytes = shutil.disk_usage(store.home if store.home.exists() else store.home.parent).free
    if free_bytes < needed_bytes:
        raise ShredError(
            f"The disk is too full: this release needs {needed_bytes >> 20} MB under {store.home}, "
            f"and {free_bytes >> 20} MB are free. Make room; `fetch --delete` moves records off the board."
        )


def stage(store: Store, archive: zipfile.ZipFile) -> Release:
    """Install the archive's release beside the others, ready for probation.

    An archive with no wheels reuses the newest environment that was built for the same code.
    """
    spec = ReleaseSpec.from_json(json.loads(archive.read(SPEC)))
    key = platform_info.environment_key(spec.environment)
    wheels = venv.wheels_in(archive)
    venv.check_wheels(wheels)
    store.prune(keep_key=key)
    environment_bytes = INSTALLED_SIZE_RATIO * sum(archive.getinfo(name).file_size for name in wheels)
    check_disk_space(store, archive.getinfo(BUNDLE).file_size + environment_bytes)
    store.create()
    release = store.next_release(spec)
    try:
        systemd.add_user(spec.ports)
        _unpack(release, spec, archive)
        if wheels:
            log.info("Installing the environment.")
            venv.build(store.next_environment(key), archive)
        (release.folder / "env").symlink_to(Path("../../environments", store.environments(key)[-1].name))
        _finish(store, release, _self_test(release))
    except BaseException:
        store.prune(keep_key=key)
        raise
    return store.release(release.name)


def _unpack(release: Release, spec: ReleaseSpec, archive: zipfile.ZipFile) -> None:
    """Write the release's files. Only the service's user can read the rig file and its secrets."""
    release.create(spec)
    archive.extract(BUNDLE, release.folder)
    private = release.folder / PRIVATE
    private.mkdir(mode=0o700)
    for name in archive.namelist():
        if name.startswith(f"{PRIVATE}/"):
            Path(archive.extract(name, release.folder)).chmod(0o400)
    (cache := release.folder / CACHE).mkdir()
    for path in [*private.iterdir(), private, cache]:
        shutil.chown(path, USER, USER)


def _self_test(release: Release) -> SelfTestResult:
    """Run the release's self-test, and add a warning for each serial port that the service may not get."""
    log.info("Running the self-test.")
    try:
        result: SelfTestResult = run_job(release, "selftest")
    except ShredError as error:
        # Name the files as the user knows them, and not by their paths on the board.
        message = str(error).replace(str(release.folder / BUNDLE), release.spec.bundle)
        message = message.replace(f"{release.folder / PRIVATE}/", "")
        raise type(error)(f"The self-test failed. {message}") from None
    ports = port_checks.ports(release.spec.ports, USER, ignore_service=True)
    result["warnings"] += [f"{port['found']} {port['mend']}" for port in ports if port["mend"]]
    if not release.spec.guest:
        for warning in result["warnings"]:
            log.warning("%s", warning)
    return result


def _finish(store: Store, release: Release, self_test: SelfTestResult) -> None:
    """Mark the release as staged, and flush it to the disk."""
    previous = store.current()
    systemd.add_unit()
    release.mark_staged(
        {
            "previous": previous.name if previous else None,
            "python": str(platform_info.python()),
            "flashed": time.time(),
            **self_test,
        }
    )
    run("sync", "--file-system", release.folder)
