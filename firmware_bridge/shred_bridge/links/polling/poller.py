"""Decide which request goes to a device when, and which replies to trust. No clock and no I/O.

Requests go in batches: a *round* of queries once a period, and each step's commands. A request waits for the
reply to the one before. Where replies are not numbered, one line too many or too few would give each later
reply to the wrong sensor, so three rules apply:

- If replies could be confused, a round counts only once the device has stayed silent after it.
- A timeout ends its round, and is followed by a pause in which the late reply can come.
- After a timeout or a reply that nobody asked for, rounds are discarded until one has gone right.
"""

import math
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from statistics import median_low
from typing import Generic

from shred_bridge.channels import ActuatorFault
from shred_bridge.codecs.commands import Commands
from shred_bridge.links.base import LinkContext
from shred_bridge.links.polling.protocol import PolledProtocol, Reply, Request

# How long to listen for replies that may still be on their way: this share of the timeout, up to a limit.
PAUSE_SHARE, MAX_PAUSE_S = 0.25, 1.0
MAX_JITTER_S = 0.05
RESEND_S = 0.25  # after which a command that has failed is sent again, if there is no newer one
SKIP_ROUNDS = 10  # a query that keeps timing out is left out for this many periods or timeouts


@dataclass
class _Batch(Generic[Request]):
    """A round of queries, or one step's commands."""

    requests: deque[Request]  # not yet sent
    began_s: float
    commands: Commands | None = None
    values: dict[str, float] = field(default_factory=dict)
    fault: ActuatorFault | None = None  # "behind": a request timed out. "lost": one was refused
    surplus: bool = False  # the device gave more replies than it was asked for


class Poller(Generic[Request]):
    """Runs the requests of one link.

    In real time, rounds keep the period by their own clock, so the control loop locks on to them as to any
    sender, and acts on each reply as it comes. In lockstep, a round follows each step.
    """

    def __init__(self, protocol: PolledProtocol[Request], context: LinkContext, timeout_s: float) -> None:
        self._protocol, self._context = protocol, context
        self._timeout_s, self._pause_s = timeout_s, min(PAUSE_SHARE * timeout_s, MAX_PAUSE_S)
        only_sends = context.actuators and not context.in_control
        self._all_queries = [] if only_sends else list(protocol.queries)
        self._response_s: defaultdict[Request, deque[float]] = defaultdict(lambda: deque(maxlen=5))
        self.restart(math.inf)

    def restart(self, start_s: float) -> None:
        """Start afresh on a new connection. Nothing is sent before `start_s`."""
        self._protocol.restart()
        self._commands: deque[Commands] = deque(maxlen=None if self._context.lockstep else 1)
        self._batch: _Batch[Request] | None = None
        self._request: Request | None = None  # outstanding
        self._start_s = self._resume_s = self._sent_s = start_s  # `_resume_s`: when the present wait ends
        self._round_s = start_s if self._all_queries else math.inf  # when the next round is due
        self._command_s = -math.inf  # before which the waiting command is not sent
        self._commands_first = True  # if a round is due as well
        self._command_fault: ActuatorFault | None = "lost"  # until a command has got through
        self._in_doubt = not self._protocol.numbered  # replies may be out of step with requests
        self._timeouts: Counter[Request] = Counter()  # in a row
        self._skipped_until_s: dict[Request, float] = {}

    @property
    def due_s(self) -> float:
        """When to call `advance` and `next_bytes`, even if nothing has arrived."""
        if self._commands and self._protocol.answers_commands is False:
            return self._start_s
        work_s = min(self._round_s, self._command_s if self._commands else math.inf)
        return self._resume_s if self._batch else max(self._resume_s, work_s)

    @property
    def fault(self) -> ActuatorFault | None:
        return self._command_fault or ("behind" if self._is_sending else None)

    def send(self, commands: Commands) -> None:
        if len(self._commands) == self._commands.maxlen:
            self._context.drops.counts["unsent"] += 1
        self._commands.append({name: commands[name].copy() for name in self._context.widths})
        self._command_s = -math.inf
        self.step_ended()

    def step_ended(self) -> None:
        """In lockstep, ask for the next reading."""
        if self._context.lockstep and self._all_queries:
            self._round_s, self._commands_first = -math.inf, True

    def finish(self) -> bool:
        """Ask no more, and return whether the last command has got through."""
        self._round_s = math.inf
        if self._batch and self._batch.commands is None:
            self._batch.requests.clear()
            if self._commands:  # the safe values must not wait out a long timeout
                self._resume_s = min(self._resume_s, self._sent_s + RESEND_S)
        return not self._is_sending

    def advance(self, data: bytes, now_s: float) -> None:
        """Take in what has arrived, notice a timeout, and deliver a round that is complete."""
        for reply in self._protocol.feed(data):
            if reply is None:
                self._on_surplus()
            else:
                self._on_reply(reply, now_s)
        if self._request is not None and now_s >= self._resume_s:
            self._on_timeout(self._request, now_s)
        if (batch := self._batch) and not batch.requests and self._request is None:
            if batch.commands is not None:
                self._end_commands(batch.commands, batch.fault, now_s)
            elif batch.fault or now_s >= self._resume_s:
                self._end_round(batch, now_s)

    def next_bytes(self, now_s: float) -> bytes:
        """Return what to write now, which may be nothing."""
        protocol = self._protocol
        if self._commands and protocol.answers_commands is False and now_s >= self._start_s:
            self._command_fault = None
            return b"".join(map(protocol.begin, protocol.command_requests(self._commands.popleft())))
        if self._request is not None or now_s < self._resume_s:
            return b""
        self._batch = self._batch or self._next_batch(now_s)
        if not (self._batch and self._batch.requests):
            return b""
        self._request, self._sent_s = self._batch.requests.popleft(), now_s
        self._resume_s = now_s + (self._pause_s if self._is_probing else self._timeout_s)
        return protocol.begin(self._request)

    @property
    def _is_sending(self) -> bool:
        return bool(self._commands or (self._batch and self._batch.commands))

    @property
    def _is_probing(self) -> bool:
        """Whether the outstanding request is a command that will show whether the device answers commands."""
        return bool(self._batch and self._batch.commands) and self._protocol.answers_commands is None

    def _next_batch(self, now_s: float) -> _Batch[Request] | None:
        """Choose between commands and a round. If both are due they take turns, so that neither starves."""
        round_is_due = now_s >= self._round_s
        if self._commands and now_s >= self._command_s and (self._commands_first or not round_is_due):
            commands, self._commands_first = self._commands.popleft(), False
            return _Batch(deque(self._protocol.command_requests(commands)), now_s, commands)
        if not round_is_due:
            return None
        period_s, self._commands_first = self._context.period_s, True
        slot_s = self._round_s if now_s - self._round_s < period_s else now_s  # far behind, start a new grid
        self._round_s = math.inf if self._context.lockstep else slot_s + period_s
        queries = [each for each in self._all_queries if now_s >= self._skipped_until_s.get(each, now_s)]
        return _Batch(deque(queries or self._all_queries), now_s)

    def _on_reply(self, reply: Reply, now_s: float) -> None:
        batch, request, self._request = self._batch, self._request, None
        assert batch is not None
        assert request is not None
        batch.values.update(reply.values)
        self._resume_s = now_s + self._protocol.turnaround_s
        if batch.commands is not None:
            batch.fault = "lost" if reply.refused else batch.fault
            return
        if self._timeouts.pop(request, 0):  # the device is back, and may answer the others too
            self._skipped_until_s.clear()
        if reply.ask_instead:
            self._all_queries = [each for each in self._all_queries if each != request] + [*reply.ask_instead]
            batch.requests.extend(reply.ask_instead)
        self._response_s[request].append(min(now_s - self._sent_s, self._timeout_s))
        if not batch.requests:
            self._resume_s += self._silence_s()

    def _silence_s(self) -> float:
        """How long the device must be silent after a round, to show that it has no reply left to give."""
        silence_s = self._pause_s if self._in_doubt else 0.0
        if self._protocol.confusable:
            slowest_s = max(map(median_low, self._response_s.values()))
            silence_s += 1.5 * slowest_s + min(self._context.period_s / 10, MAX_JITTER_S)
        return silence_s

    def _on_surplus(self) -> None:
        if self._protocol.confusable:
            self._in_doubt = True
            if self._batch:
                self._batch.surplus = True

    def _on_timeout(self, request: Request, now_s: float) -> None:
        batch, was_probing, self._request = self._batch, self._is_probing, None
        assert batch is not None
        self._protocol.expire()
        if was_probing:
            self._in_doubt = True
            return
        what = f"{request}, which had no reply in {now_s - self._sent_s:.2g} s. {self._protocol.advice}"
        self._context.drops.add("no reply", what)
        batch.fault = batch.fault or "behind"
        if not self._protocol.numbered:
            self._resume_s = now_s + self._pause_s
        if batch.commands is None:
            batch.requests.clear()
            self._all_queries.sort(key=lambda query: query == request)  # so that it holds up no other
            self._timeouts[request] += 1
            if self._timeouts[request] > 1:
                skip_s = SKIP_ROUNDS * max(self._timeout_s, self._context.period_s)
                self._skipped_until_s[request] = now_s + skip_s

    def _end_commands(self, commands: Commands, fault: ActuatorFault | None, now_s: float) -> None:
        self._batch = None
        self._command_fault = "lost" if fault and self._command_fault else fault
        self._in_doubt |= fault == "behind" and not self._protocol.numbered
        if fault and not (self._commands or self._context.lockstep):
            self._commands.append(commands)
            self._command_s = now_s + RESEND_S

    def _end_round(self, batch: _Batch[Request], now_s: float) -> None:
        lockstep, period_s = self._context.lockstep, self._context.period_s
        if batch.fault:  # what was read before the timeout has waited for it
            trusted = not (lockstep or self._in_doubt) and now_s - batch.began_s < period_s
        else:  # a simulation gives each reading only once
            trusted = not batch.surplus and (lockstep or not self._in_doubt)
        was_check = self._in_doubt and not (batch.fault or batch.surplus)
        self._batch = None
        self._in_doubt = bool(batch.fault or batch.surplus) and not self._protocol.numbered
        if trusted and batch.values:
            self._context.deliver(batch.values)
        elif lockstep or (was_check and self._round_s < math.inf):
            self._round_s = now_s
