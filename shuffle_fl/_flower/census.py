"""The census: a question that a site's mod answers without calling the app."""

from dataclasses import dataclass

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, RecordDict

from .._util import checks as check
from .names import CENSUS, PEOPLE, RECORD


@dataclass(frozen=True)
class SiteAnswer:
    """All of it is public. A field needs a default if earlier releases do not send it."""

    people: int


def census_message(node: int, message_type: str, training: RecordDict) -> Message:
    """Shaped as the `training` message is, since Flower runs an app's mods only for the types
    that it handles, and a mod before ours may read the rest.

    The arrays keep their names and lose their values, so an app without the mod has no model.
    """
    content, nothing = RecordDict(), Array(np.empty(0, np.float32))
    for name, record in training.items():
        hollow = isinstance(record, ArrayRecord)
        content[name] = ArrayRecord(dict.fromkeys(record, nothing)) if hollow else record
    content[RECORD] = ConfigRecord({CENSUS: True})
    return Message(content, node, message_type)


def is_census(content: RecordDict) -> bool:
    record = content.get(RECORD)
    return isinstance(record, ConfigRecord) and CENSUS in record


def census_reply(answer: SiteAnswer, message: Message) -> Message:
    return Message(RecordDict({RECORD: ConfigRecord({PEOPLE: answer.people})}), reply_to=message)


def read_census(content: RecordDict) -> SiteAnswer:
    """Raises ValueError unless the reply holds a usable answer."""
    record = content.get(RECORD)
    if not isinstance(record, ConfigRecord):
        raise ValueError(
            "its app answered in the mod's place. It needs ShuffleMod(people=...) among its mods"
        )
    return SiteAnswer(check.whole("people", record.get(PEOPLE), most=check.MAX_PEOPLE))
