"""The supervisor for a rig that has an incumbent controller: shadow, handing over and back, and fallback.

shadow ──handover──▶ live ⇄ partial ⇄ blind ──fault or trip──▶ fallback ──the incumbent is silent──▶ safe
   ▲                    │        ▲                                │
   └─handback, or the───┘        └──sensors are back, or resume───┘
     time is up

In all of these modes the policy computes a command, if it has the readings.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from shred_bridge.config.model import RigFile, Safety
from shred_common.arrays import Float32
from shred_common.errors import InputError
from shred_runtime.control.actuators import FADE_STEPS, Limiter
from shred_runtime.control.authority import Authority
from shred_runtime.control.c.compiled import compiled_if_possible
from shred_runtime.control.incumbent import IncumbentCommand, standing_commands
from shred_runtime.control.supervisor import CONTROL_MODES, Mode, Supervisor, Tick, TickInput
from shred_runtime.control.trips import TripMonitor
from shred_runtime.inference.policy_runner import PolicyRunner

Commands = dict[str, Float32]


def supervise(runner: PolicyRunner, rigfile: RigFile | None, shadow: bool = False) -> Supervisor:
    """The supervisor for a run: a `HandoverSupervisor` if the rig is shared, and C's under the C engine."""
    if rigfile and (shadow or rigfile.incumbents):
        return HandoverSupervisor(runner, rigfile, shadow)
    return compiled_if_possible(runner, rigfile)


class HandoverSupervisor(Supervisor):
    """Chooses, at each tick, between the policy's commands, the incumbent's and the safe values.

    The base class runs the policy as if it were alone, and only proposes commands. Slew limits and trips are
    applied here, after the choice, so that they go by what the actuators are really given.

    Args:
        shadow: Start with the incumbent driving, and write only to the actuators that it drives through us.

    Raises:
        InputError: As for `Supervisor`, or the rig file does not allow what `shadow` asks for.
    """

    shares_rig = True

    def __init__(self, runner: PolicyRunner, rigfile: RigFile, shadow: bool) -> None:
        unslewed = {name: replace(each, slew=math.inf) for name, each in rigfile.actuators.items()}
        super().__init__(runner, replace(rigfile, actuators=unslewed, safety=Safety(rigfile.safety.budget)))
        check_wiring(rigfile, self.actuators.widths, shadow)
        self.rigfile, self.shadow, self.written = rigfile, shadow, rigfile.written(shadow)
        self.auto_resume = rigfile.safety.resume == "auto"
        self._falls_back = rigfile.safety.fallback == "incumbent"
        self._unwritten = [name for name in rigfile.actuators if name not in self.written]
        self._authority = Authority(shadow, manual=not self.auto_resume)
        self._own_trips = TripMonitor(rigfile.safety.trips, self.manifest.sensors)
        self._incumbents = {
            name: IncumbentCommand(each, self.manifest.period_s) for name, each in rigfile.incumbents.items()
        }
        self._limiters = {
            name: Limiter(rigfile.actuators[name], self.actuators.widths[name]) for name in self.written
        }
        self._shown: tuple[Mode, str] = "waiting", ""
        self._applied: Commands = {}
        self._offsets: Commands = {}  # of a transfer: the last driver's command, less the new one's
        self._steps_to_transfer = self._followed_steps = 0
        self._slewing = False  # an actuator has yet to reach its driver's command

    @property
    def mode(self) -> Mode:
        return self._shown[0]

    @property
    def reason(self) -> str:
        return self._shown[1]

    @property
    def granted(self) -> bool:
        return self._authority.granted and self._authority.until_s == math.inf

    @property
    def latched(self) -> bool:
        return self._authority.latched

    def act(self, inputs: TickInput) -> Tick:
        elapsed_s = min(max(inputs.time_s - self._time_s, 0.0), self.manifest.period_s)
        proposal = self._propose(inputs._replace(resume=False))
        policy = proposal.commands if proposal.mode in CONTROL_MODES else {}
        incumbent = standing_commands(self._incumbents, inputs.time_s, inputs.incumbent)
        before = self.mode
        if before in CONTROL_MODES and not policy:
            self._authority.withdraw(proposal.reason)
        refusal = self._obey(inputs, proposal)
        if self._policy_drives(inputs.time_s, bool(policy), bool(incumbent)):
            self._shown, wanted = (proposal.mode, ""), policy
        else:
            self._shown, wanted = self._without_policy(incumbent)
        self._begin_transfer(before, wanted)
        self._applied = self._limited(wanted, inputs, elapsed_s)
        return proposal._replace(
            input=inputs,
            mode=self.mode,
            reason=self.reason,
            commands=self._applied,
            policy=policy,
            incumbent=incumbent,
            refusal=refusal,
        )

    def advance(self) -> Float32 | None:
        """Finish the tick, so that the policy's memory follows what was applied, whoever chose that."""
        if self._mode in CONTROL_MODES:
            self.actuators.note_applied(self._applied)
        if self.mode in CONTROL_MODES or self._mode not in CONTROL_MODES:
            self._followed_steps = 0
            return self._advance(following=None)
        if self._slewing:
            return self._advance(following=0.0)
        # The incumbent's integrators may be anywhere at first, so begin with the mean of the gaps so far.
        self._followed_steps += 1
        return self._advance(following=1 / self._followed_steps)

    def enter_safe(self, reason: str, latch: bool = False) -> None:
        self._stop_policy(reason)
        if self._authority.granted:
            self._authority.withdraw(reason, latch)
        self._shown = "safe", reason

    def safe_commands(self) -> Commands:
        return {name: limiter.move_to_safe() for name, limiter in self._limiters.items()}

    def _obey(self, inputs: TickInput, proposal: Tick) -> str:
        """Carry out the tick's request, or return why not. A request is never kept for later."""
        request = "resume" if inputs.resume else inputs.request
        if request.startswith("handover"):
            if self._unwritten:
                return (
                    f"the commands for {', '.join(self._unwritten)} do not pass through this run, so two "
                    "controllers would drive at once. Have the incumbent send them to us"
                )
            if proposal.mode not in CONTROL_MODES:
                lacking = ", ".join([*proposal.unheard, *self.unreachable()])
                return f"the policy has no command now. It is waiting for {lacking or 'readings'}"
            at_once = TripMonitor(self._own_trips.trips, self.manifest.sensors)
            if trip := at_once.check(inputs.time_s, self._history.sensor_states):
                return f"it would end at once, in {trip}"
        if request and request != "shadow":
            self._authority.obey(request, inputs.time_s)
        return ""

    def _policy_drives(self, time_s: float, has_command: bool, has_incumbent: bool) -> bool:
        states = self._history.sensor_states
        good: float = min(state.valid_count for state in states) if has_command else 0
        if has_command and not (has_incumbent and self._falls_back):
            good = math.inf  # it would wait in `safe`, which is no better
        if not self._authority.may_drive(time_s, good):
            self._own_trips.reset()
            return False
        if trip := self._own_trips.check(time_s, states):
            self._authority.withdraw(trip, latch=True)
        return not trip

    def _without_policy(self, incumbent: Mapping[str, float]) -> tuple[tuple[Mode, str], Commands]:
        """The mode with its reason, and the incumbent's commands if they are to be used."""
        fault = self._authority.fault
        commands = {name: np.array([value], np.float32) for name, value in incumbent.items()}
        if not self._authority.granted and not fault:
            if self._unwritten or incumbent or self._awaits_incumbent():
                return ("shadow", ""), commands
            return ("safe", "the incumbent is silent"), {}
        if self._falls_back and incumbent:
            return ("fallback", fault or "the policy is waiting for readings"), commands
        if fault:
            return ("safe", fault + (", and the incumbent is silent" if self._falls_back else "")), {}
        return ("waiting", ""), {}

    def _awaits_incumbent(self) -> bool:
        """At the start of a run in shadow, a safe value would only be a bump before the first command."""
        return self.shadow and not self._applied and any(self._incumbents[n].awaited for n in self.written)

    def _begin_transfer(self, before: Mode, wanted: Commands) -> None:
        """Start the new driver from the last commands. A fallback is urgent, so only slew holds it back."""
        was_policy, is_policy = before in CONTROL_MODES, self.mode in CONTROL_MODES
        from_safe = before == "safe" and self.runner.integrates
        to_policy = is_policy and (before in ("shadow", "fallback") or from_safe)
        if to_policy or (was_policy and self.mode == "shadow"):
            self._steps_to_transfer = FADE_STEPS
            self._offsets = {
                name: last - self._limiters[name].saturate(wanted[name])
                for name, last in self._applied.items()
                if name in wanted
            }
        elif before != self.mode and not (was_policy and is_policy):
            self._steps_to_transfer = 0

    def _limited(self, wanted: Commands, inputs: TickInput, elapsed_s: float) -> Commands:
        """What each actuator gets. One that we do not write to has the incumbent's command, if we hear it."""
        commands: Commands = {}
        self._slewing = False
        share = self._steps_to_transfer / FADE_STEPS
        self._steps_to_transfer = max(self._steps_to_transfer - 1, 0)
        waits = self.mode == "shadow" and self._awaits_incumbent()
        for name in () if waits else self.actuators.widths:
            limiter, fault = self._limiters.get(name), inputs.faults.get(name)
            if limiter is None:
                commands |= {name: wanted[name]} if name in wanted else {}
            elif name not in wanted:
                commands[name] = limiter.move_to_safe()
            else:
                if fault == "lost":  # it may have been reset
                    limiter.move_to_safe()
                values = limiter.saturate(wanted[name])
                if share and name in self._offsets:
                    values = values + np.float32(share) * self._offsets[name]
                commands[name] = limiter.limit(values, 0.0 if fault == "behind" else elapsed_s)
                self._slewing |= not np.array_equal(commands[name], values)
        return commands


def check_wiring(rigfile: RigFile, widths: Mapping[str, int], shadow: bool) -> None:
    """Raise InputError if a run could not share the rig's actuators with their incumbents."""
    written = rigfile.written(shadow)
    written_links = {rigfile.actuators[name].link for name in written}
    for name, actuator in rigfile.actuators.items():
        subject, incumbent = f'{rigfile.path}: actuator "{name}"', rigfile.incumbents.get(name)
        link = rigfile.links.get(actuator.link)  # a record has none
        if incumbent and (widths[name] > 1 or actuator.encoding == "coefficients"):
            raise InputError(
                f"{subject} takes several values, and an incumbent's command is one number. "
                "Make an actuator of each value, with index."
            )
        if incumbent and incumbent.direct and not shadow:
            raise InputError(
                f"{subject} is driven by its incumbent directly, so two controllers would drive it at once. "
                "Add --shadow, or have the incumbent send us its commands, or stop it and remove incumbent."
            )
        if name not in written and actuator.link in written_links and link and not link.broker:
            raise InputError(
                f'{subject} would get no command in shadow, while others on link "{actuator.link}" do, and '
                "they may share a message. Give it an incumbent whose commands pass through us."
            )
