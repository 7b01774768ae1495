"""All that a server is ever told of a failure. The cause stays in the client's log.

A strategy recognizes these texts, also from nodes of earlier releases, so they never change.
"""

WRONG_TYPE = (
    "ShuffleMod answers only train messages, since other replies are not private. "
    "ShuffleMod(allow=[...]) lets a type through by name."
)
NO_PLAN = (
    "ShuffleMod got no valid plan, and never sends a plain update. "
    "The server must use a strategy from shuffle_fl.strategies."
)
MISCONFIGURED = "ShuffleMod cannot use this node's settings, keys or ledger. See the client's log."
NO_KEY = "The server uses a shuffler, but this node has no shuffler_key to seal reports to."
NO_SHUFFLER = "This node only sends sealed reports, so the strategy needs shuffler=."
NOT_BLIND = "This node has blind=True, so the strategy needs a blind shuffler and a new plan."
OVER_BUDGET = "ShuffleMod refused the round: the client's privacy budget does not allow it."
NOT_A_SITE = (
    "The strategy has sites=True, but this node declares no people. It needs "
    "ShuffleMod(people=...), or people in its node_config."
)
IS_A_SITE = "This node is a site that declares its people, so the strategy needs sites=True."
PEOPLE_CHANGED = "This site no longer declares the number of people that it gave in the census."
BEFORE_THE_APP = (
    WRONG_TYPE,
    NO_PLAN,
    MISCONFIGURED,
    NO_KEY,
    NO_SHUFFLER,
    NOT_BLIND,
    OVER_BUDGET,
    NOT_A_SITE,
    IS_A_SITE,
    PEOPLE_CHANGED,
)

# Only with report_errors=True.
MISMATCH = "ShuffleMod got arrays whose keys or shapes are not the model's. See the client's log."
APP_FAILED = "The ClientApp failed to train. See the client's log."


class Refusal(Exception):
    """Carries one of the fixed texts, and has the real reason as its cause."""
