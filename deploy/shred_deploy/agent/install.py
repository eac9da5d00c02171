"""From a parcel to a release that has passed its self-test. The running release is not touched."""

import json
import logging
import shutil
import time
import zipfile
from pathlib import Path

from shred_common.errors import ShredError
from shred_deploy.agent import platform_info, systemd, venv
from shred_deploy.agent.subprocesses import ask_release, run
from shred_deploy.shared import health_checks
from shred_deploy.shared.layout import BUNDLE, ORDER, PRIVATE, USER, Release, ReleaseSpec, Store, write_json

SPARE_BYTES = 16 << 20
INSTALLED = 6  # times the size of its wheel, with bytecode and the wheel itself while it is unpacked

log = logging.getLogger(__name__)


def check_room(store: Store, needed: int) -> None:
    free = shutil.disk_usage(store.home if store.home.exists() else store.home.parent).free
    if free < needed + SPARE_BYTES:
        raise ShredError(
            f"The disk is too full: this release needs {needed + SPARE_BYTES >> 20} MB under {store.home}, "
            f"and {free >> 20} MB are free. Make room; `fetch --delete` moves records off the board."
        )


def stage(store: Store, parcel: zipfile.ZipFile) -> Release:
    order = ReleaseSpec.from_json(json.loads(parcel.read(ORDER)))
    key, wheels = platform_info.environment_key(order.environment), venv.wheels_in(parcel)
    venv.check_wheels(wheels)
    store.prune(spare=key)
    installed = INSTALLED * sum(parcel.getinfo(name).file_size for name in wheels)
    check_room(store, parcel.getinfo(BUNDLE).file_size + installed)
    store.create()
    release = store.next_release(order)
    try:
        systemd.add_user(order.ports)
        _unpack(release, order, parcel)
        if wheels:
            log.info("Installing the environment.")
            venv.build(_new_environment(store, key), parcel)
        (release.folder / "env").symlink_to(Path("../../environments", store.environments(key)[-1].name))
        _test(store, release)
    except BaseException:
        store.prune(spare=key)
        raise
    return store.release(release.name)


def _new_environment(store: Store, key: str) -> Path:
    newest = max((int(folder.name.partition("-")[0]) for folder in store.environments()), default=0)
    return store.home / "environments" / f"{newest + 1}-{key}"


def _unpack(release: Release, order: ReleaseSpec, parcel: zipfile.ZipFile) -> None:
    release.begin(order)
    parcel.extract(BUNDLE, release.folder)
    (private := release.folder / PRIVATE).mkdir(mode=0o700)
    for name in parcel.namelist():
        if name.startswith(f"{PRIVATE}/"):
            Path(parcel.extract(name, release.folder)).chmod(0o400)
    for path in [*private.iterdir(), private]:
        shutil.chown(path, USER, USER)


def _test(store: Store, release: Release) -> None:
    log.info("Running the self-test.")
    try:
        found = ask_release(release, "selftest")
    except ShredError as error:
        said = str(error).replace(str(release.folder / BUNDLE), release.spec.bundle)
        raise type(error)(
            f"The self-test failed. {said.replace(f'{release.folder / PRIVATE}/', '')}"
        ) from None
    ports = health_checks.ports(release.spec.ports, USER, ours=True)
    found["warnings"] += [f"{port['found']} {port['mend']}" for port in ports if port["mend"]]
    for warning in [] if release.spec.guest else found["warnings"]:
        log.warning("%s", warning)
    previous = store.current()
    about = {
        "previous": previous and previous.name,
        "python": str(platform_info.python()),
        "flashed": time.time(),
    }
    systemd.add_unit()
    write_json(release.folder / "release.json", {**about, **found})
    run("sync", "--file-system", release.folder)
