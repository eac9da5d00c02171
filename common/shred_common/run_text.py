"""Who drives a rig, and how two controllers differ, in words. A board's agent uses this module too."""

from collections.abc import Mapping
from typing import Any

CAVEAT = (
    "Agreement does not prove stability: the policy has seen only states that the incumbent led to, and none "
    "of its own errors has acted on the rig."
)


def sharing_lines(status: Mapping[str, Any]) -> list[str]:
    """The lines for a status or a summary of a run. Most runs without an incumbent have none."""
    lines = []
    if status.get("mode") == "fallback":
        lines.append(f"The incumbent drives because of this: {status['reason']}.")
    if status.get("latched"):
        lines.append("The policy will not drive again until you ask, with `shred-edge resume`.")
    if warning := status.get("warning"):
        lines.append(f"Warning: {warning}.")
    for name, commands in status.get("commands", {}).items():
        values = (f"{who} {'none' if x is None else f'{x:.4g}'}" for who, x in commands.items())
        lines.append(f"{name} now: {', '.join(values)}.")
    if disagreement := status.get("disagreement"):
        lines += [*(_disagreement_line(name, each) for name, each in disagreement.items()), CAVEAT]
    return lines


def _disagreement_line(name: str, found: Mapping[str, Any]) -> str:
    readings = ", ".join(f"{sensor} = {x:.4g}" for sensor, x in list(found["largest_at"].items())[:6])
    line = (
        f"{name}: over {found['ticks']} ticks the policy differed from the incumbent by {found['rms']:.3g} "
        f"(RMS) and {found['mean']:+.3g} on average, while the incumbent's command varied by "
        f"{found['incumbent_spread']:.3g}. The most was {found['largest']:+.3g}, at "
        f"{found['largest_at_s']:.2f} s, with {readings}."
    )
    if not (region := found["worst_region"]):
        return line
    low, high = region["low"], region["high"]
    if low is None or high is None:
        where = f"below {high:.4g}" if low is None else f"above {low:.4g}"
        where += ", which training never saw"
    else:
        where = f"from {low:.4g} to {high:.4g}"
    return f"{line} They differ most, by {region['rms']:.3g}, with {region['sensor']} {where}."
