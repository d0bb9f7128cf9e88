"""Errors, warnings and notes from several partitions, merged so that each is told once, with its whole count."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from causalregimes._core.notes import Notes
from causalregimes._core.partitions import RUN, Mention

_PLACEHOLDER = re.compile(r"\0(\d+)\0")


@dataclass(frozen=True)
class Message:
    """`words` come before, between and after the `mentions`. The `kind` of a remark is None."""

    words: Sequence[str]
    mentions: Sequence[Mention]
    kind: type[Exception] | None

    @classmethod
    def of(cls, text: str, kind: type[Exception] | None) -> "Message":
        """From text that was written in the current run."""
        run, parts = RUN.get(), _PLACEHOLDER.split(text)
        return cls(parts[::2], [run.mentions[int(number)] for number in parts[1::2]] if run else [], kind)

    @property
    def key(self) -> str:
        """The same for messages that differ only in their numbers."""
        return re.sub(r"('[^' ]*')|[\d,.\- ]+", r"\1", "\0".join(self.words))

    def plus(self, other: "Message") -> "Message":
        return replace(self, mentions=list(map(_added, self.mentions, other.mentions)))

    def counted_as(self, other: "Message") -> "Message":
        """These words with the other's counts, as far as it has them."""
        return replace(self, mentions=[*other.mentions, *self.mentions[len(other.mentions) :]])

    def __str__(self) -> str:
        return "".join(f"{words}{mention}" for words, mention in zip(self.words, [*self.mentions, ""], strict=True))

    def as_error(self) -> Exception:
        assert self.kind is not None
        return self.kind(str(self))


Messages = Mapping[str, Message]


def _added(first: Mention, second: Mention) -> Mention:
    ids = None if first.ids is None else [*first.ids, *(second.ids or [])]
    with suppress(TypeError):  # numbers among text have no order
        ids = ids and sorted(ids)
    return first._replace(count=first.count + second.count, ids=ids and ids[:6])


def messages_of(notes: Notes) -> dict[str, Message]:
    found: dict[str, Message] = {}
    for text, kind in (dict.fromkeys(notes.remarks) | notes.caveats).items():
        key = (message := Message.of(text, kind)).key
        while key in found:  # as for the models of two times
            key += "+"
        found[key] = message
    return found


def merged(first: Messages, second: Messages) -> dict[str, Message]:
    return {**first, **second, **{key: first[key].plus(second[key]) for key in first.keys() & second.keys()}}


def notes_of(messages: Messages) -> Notes:
    notes = Notes()
    for message in messages.values():
        if message.kind is not None and issubclass(message.kind, Warning):
            notes.warn(str(message), message.kind)
        else:
            notes.remark(str(message))
    return notes
