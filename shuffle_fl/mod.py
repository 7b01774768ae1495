"""The client's half of the protocol."""

from collections.abc import Collection

import numpy as np
from flwr.app import ConfigRecord, Context, Error, Message
from flwr.clientapp.typing import ClientAppCallable
from flwr.common.constant import ErrorCode

from . import _flower
from ._client import ledger as _ledger
from ._client.policy import Policy, check_arguments, policy_for
from ._client.update import Mismatch, Model, find_model
from ._core.coins import SystemCoins
from ._protocol.encoder import encode
from ._protocol.layout import flat_update
from ._protocol.wire import pack
from ._shuffler.envelope import sealed_reply
from ._util import checks as check
from ._util.arrays import Floats
from ._util.files import PathText
from ._util.log import logger

__all__ = ["ShuffleMod"]

# All that a server is ever told of a failure. The cause stays in the client's log.
_WRONG_TYPE = (
    "ShuffleMod answers only train messages, since other replies are not private. "
    "ShuffleMod(allow=[...]) lets a type through by name."
)
_NO_PLAN = (
    "ShuffleMod got no valid plan, and never sends a plain update. "
    "The server must use a strategy from shuffle_fl.strategies."
)
_MISCONFIGURED = "ShuffleMod cannot use this node's settings, keys or ledger. See the client's log."
_NO_KEY = "The server uses a shuffler, but this node has no shuffler_key to seal reports to."
_NO_SHUFFLER = "This node only sends sealed reports, so the strategy needs shuffler=."
_OVER_BUDGET = "ShuffleMod refused the round: the client's privacy budget does not allow it."
_MISMATCH = "ShuffleMod got arrays whose keys or shapes are not the model's. See the client's log."
_APP_FAILED = "The ClientApp failed to train. See the client's log."

_STATE = "shuffle-fl.ledger"


class _Refusal(Exception):
    """Carries one of the fixed texts, and has the real reason as its cause."""


class ShuffleMod:
    """Send randomized reports of the app's update in place of its reply.

    Nothing else of the reply leaves the client: no weights, metrics, example count or error text.
    The plan's shuffled epsilon holds against whoever sees only the shuffled reports. Whoever does
    the shuffle, by default the server, is bound only by the much larger local epsilon.

    List this mod before every mod that reads or changes the trained arrays. The caps, ledger
    and keys may also be set in ``node_config``: the stricter cap wins, and its ledger and keys do.

    Parameters
    ----------
    allow : str or list of str
        Message types to pass to the app, such as ``"evaluate"`` or ``"query.status"``. Their
        replies are outside the guarantee.
    report_errors : bool
        For debugging: send a fixed-text error, not the zero update, when the app fails. Whether
        it fails may depend on the data, so this leaks.
    max_epsilon, max_delta : float, optional
        Refuse a plan that takes the total past these. A server that shuffles can claim any cohort,
        so this catches only an honest server's mistakes. With any cap, `max_delta` is 1e-5
        unless given.
    max_local_epsilon : float, optional
        The same for the local epsilon, which binds a dishonest server too.
    ledger : path, optional
        A file, one for each client, that keeps the totals across runs. Without it they last for
        one Flower run.
    shuffler_key : str or path, optional
        A separate shuffler's public key, or its file. Reports are then always sealed to it, and the
        shuffled epsilon holds against the server too. It needs `max_epsilon`, `max_delta` and an
        absolute `ledger` path.
    signing_key : path, optional
        This client's private key, for a shuffler that keeps a roster.
    """

    def __init__(
        self,
        *,
        allow: str | Collection[str] = (),
        report_errors: bool = False,
        max_epsilon: float | None = None,
        max_delta: float | None = None,
        max_local_epsilon: float | None = None,
        ledger: PathText | None = None,
        shuffler_key: PathText | None = None,
        signing_key: PathText | None = None,
    ) -> None:
        self._allow = check.names("allow", allow)
        if any(_is_train(name) for name in self._allow):
            raise ValueError("allow must not name a train message: its update is always randomized")
        self._report_errors = check.flag("report_errors", report_errors)
        self._arguments = {
            "max_epsilon": max_epsilon,
            "max_delta": max_delta,
            "max_local_epsilon": max_local_epsilon,
            "ledger": ledger,
            "shuffler_key": shuffler_key,
            "signing_key": signing_key,
        }
        check_arguments(self._arguments)

    def __call__(self, message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        if message.metadata.message_type in self._allow:
            return call_next(message, context)
        try:
            return _flower.reply_with(self._payload(message, context, call_next), message)
        except _Refusal as refusal:
            logger.error("%s Cause: %s", refusal, refusal.__cause__)
            reason = str(refusal)
        except Exception:  # Flower would send the exception's text to the server
            logger.exception("ShuffleMod failed.")
            reason = _MISCONFIGURED
        return Message(Error(ErrorCode.MOD_FAILED_PRECONDITION, reason), reply_to=message)

    def _payload(self, message: Message, context: Context, call_next: ClientAppCallable) -> bytes:
        if not _is_train(message.metadata.message_type):
            raise _Refusal(_WRONG_TYPE) from ValueError(f"got {message.metadata.message_type!r}")
        try:
            request = _flower.read_request(message.content)
            layout = request.plan.geometry.layout
            sent = find_model(message.content, layout, name=request.record_name)
        except ValueError as error:
            raise _Refusal(_NO_PLAN) from error
        try:
            policy = policy_for(self._arguments, context.node_config)
        except (OSError, ValueError) as error:
            raise _Refusal(_MISCONFIGURED) from error
        if request.plan.sealed != (policy.shuffler_key is not None):
            reason = _NO_KEY if request.plan.sealed else _NO_SHUFFLER
            raise _Refusal(reason) from ValueError(f"the plan has sealed={request.plan.sealed}")
        ledger = _charge(policy, request, context)
        try:
            update = self._update(message, context, call_next, request, sent)
        finally:
            if ledger is not None:  # again, in case the app cleared its state
                context.state[_STATE] = ConfigRecord({"text": ledger})
        plan, server_round = request.plan, request.server_round
        reports = encode([update], plan, server_round, SystemCoins())
        if policy.shuffler_key is None:
            return pack(reports, plan, server_round)
        return sealed_reply(
            reports,
            plan,
            server_round,
            shuffler=policy.shuffler_key,
            signer=policy.signing_key,
            server_key=None,
        )

    def _update(
        self,
        message: Message,
        context: Context,
        call_next: ClientAppCallable,
        request: _flower.Request,
        sent: Model,
    ) -> Floats:
        geometry = request.plan.geometry
        try:
            reply = _train(message, context, call_next)
        except (Exception, SystemExit) as error:
            return self._failed(error, geometry.d)
        try:
            trained = find_model(reply.content, geometry.layout, name=sent.record_name, sent=sent)
        except Mismatch as error:
            raise _Refusal(_MISMATCH) from error
        update = flat_update(sent.arrays, trained.arrays, geometry.layout)
        if update is None:
            return self._failed(ValueError("the update holds NaN or infinity"), geometry.d)
        return update

    def _failed(self, error: BaseException, d: int) -> Floats:
        """A server can craft weights that fail only on certain data, so a failure must not show."""
        outcome = "an error" if self._report_errors else "the ZERO UPDATE"
        logger.error("Training failed, so ShuffleMod sends %s: %s", outcome, error, exc_info=error)
        if self._report_errors:
            raise _Refusal(_APP_FAILED) from error
        return np.zeros((1, d), np.float32)


def _is_train(message_type: str) -> bool:
    return message_type.partition(".")[0] == "train"


def _train(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    # Its own metadata too, since our reply is addressed from the original's.
    ordinary = _flower.copy_with(message, _flower.without_request(message.content))
    reply = call_next(ordinary, context)
    if not isinstance(reply, Message):
        raise TypeError(f"the app returned {type(reply).__name__}, not a Message")
    failure = (
        str(reply.error.reason) if reply.has_error() else _flower.legacy_failure(reply.content)
    )
    if failure is not None:
        raise RuntimeError(f"the app returned an error: {failure}")
    return reply


def _charge(policy: Policy, request: _flower.Request, context: Context) -> str | None:
    """Record the round. Returns the ledger's text if it lives in the context's state."""
    if not policy.keeps_ledger:
        return None
    try:
        if policy.ledger is not None:
            _ledger.charge_file(policy.ledger, request.plan, request.server_round, policy.caps)
            return None
        before = str(context.state[_STATE]["text"]) if _STATE in context.state else None
        after = _ledger.charge(before, request.plan, request.server_round, policy.caps)
    except _ledger.OverBudget as error:
        raise _Refusal(_OVER_BUDGET) from error
    context.state[_STATE] = ConfigRecord({"text": after})
    return after
