"""A board's answers in words."""

from textwrap import indent
from typing import Any


def status_text(now: dict[str, Any]) -> str:
    lines = [_headline(now)]
    if now["mode"] == "safe":
        lines.append(f"It went safe because of this: {now['reason']}.")
    if now["unheard"]:
        lines.append(f"Not heard yet: {', '.join(now['unheard'])}. Until then the actuators get safe values.")
    lines += [f'Link "{link["name"]}" is down: {link["fault"]}' for link in now["links"] if link["fault"]]
    if now["running"]:
        priority = "real-time" if now["real_time"] else "ordinary"
        counts = f"{now['ticks']} ticks, {now['skipped']} skipped, {now['restarts']} restarts"
        lines.append(f"{counts}, at {priority} priority.")
    if now["releases"]:
        lines += ["", *(_release_line(each, now["release"]) for each in reversed(now["releases"]))]
    return "\n".join(lines)


def uninstall_text(result: dict[str, Any]) -> str:
    done = "Removed the service, its user and every release." if result["removed"] else "Nothing was flashed."
    return done + (f" The records are still in {result['records']}." if result["records"] else "")


def _headline(now: dict[str, Any]) -> str:
    if not now["release"]:
        return "No release is in place."
    release = f"Release {now['release']}{', on probation,' if now['probation'] else ''}"
    if now["running"]:
        return f"{release} is running, in mode {now['mode']}."
    if now["service"] == "inactive":
        return f"{release} is stopped{', until the next boot' if now['starts_at_boot'] else ''}."
    return f"{release} is not running: its service is {now['service']}. See `shred-edge logs`."


def _release_line(release: dict[str, Any], ours: str | None) -> str:
    step = f"{1000 * release['step_s']:.2g} of {1000 * release['period_s']:g} ms a step"
    line = f"{release['release']}  {release['bundle']}  {release['precision']} on {release['engine']}, {step}"
    failure = indent(f"\nNot taken: {release['failure']}", "    ") if release["failure"] else ""
    return f"{'*' if release['release'] == ours else ' '} {line}{failure}"
