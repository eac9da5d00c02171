"""`PolledProtocol`: what a wire format offers so that `Poller` can ask a device in it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from shred_bridge.codecs.commands import Commands

Request = TypeVar("Request")  # hashable. Its `str` names it in the log


class Reply(NamedTuple):
    """The whole answer to the request that was outstanding."""

    values: Mapping[str, float] = {}  # raw, by sensor name
    refused: bool = False
    ask_instead: Sequence[Any] = ()  # queries that replace this one from now on


class PolledProtocol(Protocol[Request]):
    """Encodes requests and recognises their replies, with no I/O. One request is outstanding at a time."""

    numbered: bool  # a reply carries its request's number, so a late one can never be mistaken
    turnaround_s: float  # the silence that the device needs between a reply and the next request
    advice: str  # what to check if the device does not answer

    @property
    def queries(self) -> Sequence[Request]:
        """The requests that together read every sensor once."""

    @property
    def confusable(self) -> bool:
        """Whether the reply to one request could pass for the reply to another."""

    @property
    def answers_commands(self) -> bool | None:
        """Whether the device answers commands. None while that is not known: `expire` then ends the wait."""

    def restart(self) -> None:
        """Start afresh on a connection that has just opened."""

    def command_requests(self, commands: Commands) -> Sequence[Request]:
        """Return the requests that carry one step's commands."""

    def begin(self, request: Request) -> bytes:
        """Return a request's bytes. Unless it is a command that is not answered, it is now outstanding."""

    def feed(self, data: bytes) -> Iterator[Reply | None]:
        """Yield the reply if `data` completes it, and None for anything else that looks like a reply."""

    def expire(self) -> None:
        """Stop waiting for the outstanding request's reply."""
