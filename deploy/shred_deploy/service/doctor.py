"""The `doctor` job: check a release from inside its environment, as the service's user."""

from shred_deploy.shared import rig_secrets, runtime_checks
from shred_deploy.shared.health_checks import ok
from shred_deploy.shared.layout import BUNDLE, PRIVATE, Release
from shred_deploy.shared.results import Finding
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner


def main(release: Release) -> dict[str, list[Finding]]:
    """Verify the engine, the brokers and the limits. Agents of any age read the result's first two keys."""
    precision, engine = release.info["precision"], release.info["engine"]
    load_verified_runner(Bundle.load(release.folder / BUNDLE), precision, engine)
    rigfile = rig_secrets.load(release.folder / PRIVATE)
    return {
        "interpreter": [ok("interpreter", f"{precision} on {engine} reproduces the golden vectors.")],
        "brokers": runtime_checks.brokers(rigfile),
        "limits": runtime_checks.limits(rigfile),
    }
