"""Format a board's results as text, for the desktop's commands and an offline archive's alike."""

from textwrap import indent

from shred_common.run_text import sharing_lines
from shred_deploy.shared.results import BoardStatus, ReleaseStatus, UninstallResult


def status_text(status: BoardStatus) -> str:
    """A headline, whatever needs attention, the loop's counts, and the releases, newest first."""
    lines = [_headline(status), *run_lines(status)]
    if status["running"]:
        priority = "real-time" if status["real_time"] else "ordinary"
        counts = f"{status['ticks']} ticks, {status['skipped']} skipped, {status['restarts']} restarts"
        lines.append(f"{counts}, at {priority} priority.")
    if status["releases"]:
        lines += ["", *(_release_line(each, status["release"]) for each in reversed(status["releases"]))]
    return "\n".join(lines)


def run_lines(status: BoardStatus) -> list[str]:
    """Whatever needs attention in a running controller, and the two commands of a shared rig."""
    lines = []
    if status["mode"] == "safe":
        lines.append(f"It went safe because of this: {status['reason']}.")
    if status["unheard"]:
        meanwhile = (
            "the policy is idle"
            if status["mode"] in ("shadow", "fallback")
            else "the actuators get safe values"
        )
        lines.append(f"Not heard yet: {', '.join(status['unheard'])}. Until then {meanwhile}.")
    lines += [f'Link "{link["name"]}" is down: {link["fault"]}' for link in status["links"] if link["fault"]]
    return lines + sharing_lines(status)


def uninstall_text(result: UninstallResult) -> str:
    """What was removed, and where any records remain."""
    done = "Removed the service, its user and every release." if result["removed"] else "Nothing was flashed."
    return done + (f" The records are still in {result['records']}." if result["records"] else "")


def _headline(status: BoardStatus) -> str:
    if not status["release"]:
        return "No release is in place."
    release = f"Release {status['release']}{', on probation,' if status['probation'] else ''}"
    if status["running"]:
        return f"{release} is running, in mode {status['mode']}."
    if status["service"] == "inactive":
        return f"{release} is stopped{', until the next boot' if status['starts_at_boot'] else ''}."
    return f"{release} is not running: its service is {status['service']}. See `shred-edge logs`."


def _release_line(release: ReleaseStatus, active: str | None) -> str:
    step = f"{round(1000 * release['step_s'], 3):g} of {1000 * release['period_s']:g} ms a step"
    line = f"{release['release']}  {release['bundle']}  {release['precision']} on {release['engine']}, {step}"
    failure = indent(f"\nNot taken: {release['failure']}", "    ") if release["failure"] else ""
    return f"{'*' if release['release'] == active else ' '} {line}{failure}"
