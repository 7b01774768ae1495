"""Seal a client's payload so that only the shuffler can read it, and only for one round.

The signature goes inside the seal, so the server can neither see it nor swap it for another.
"""

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from .._protocol.plan import Plan
from .._protocol.wire import upload_bytes

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_128_GCM)
_SEAL_BYTES = 32 + 16  # the sender's one-time key, and the authentication tag
_SIGNER_BYTES, _SIGNATURE_BYTES = 32, 64


def envelope_sizes(plan: Plan) -> tuple[int, int]:
    """The length of an envelope without a signature and with one."""
    unsigned = upload_bytes(plan) + _SEAL_BYTES
    return unsigned, unsigned + _SIGNER_BYTES + _SIGNATURE_BYTES


def _binding(plan: Plan, server_round: int, shuffler: X25519PublicKey) -> bytes:
    """The plan's digest covers its id, and so the run."""
    return b"shuffle-fl envelope 1" + plan.round_tag(server_round) + shuffler.public_bytes_raw()


def seal(
    payload: bytes,
    plan: Plan,
    server_round: int,
    *,
    shuffler: X25519PublicKey,
    signer: Ed25519PrivateKey | None = None,
) -> bytes:
    binding = _binding(plan, server_round, shuffler)
    if signer is not None:
        payload += signer.public_key().public_bytes_raw() + signer.sign(binding + payload)
    return _SUITE.encrypt(payload, shuffler, binding)


class Opener:
    """Opens one round's envelopes, which may come from anyone."""

    def __init__(
        self, plan: Plan, server_round: int, key: X25519PrivateKey, roster: frozenset[bytes] | None
    ) -> None:
        self._key, self._roster = key, roster
        self._binding = _binding(plan, server_round, key.public_key())
        self._sizes = envelope_sizes(plan)
        self._payload_bytes = upload_bytes(plan)

    def __call__(self, envelope: bytes) -> tuple[bytes, bytes | None]:
        """Return the payload, and its signer if there is a roster. Errors have fixed texts."""
        if len(envelope) not in self._sizes:
            raise ValueError("of the wrong length")
        try:
            content = _SUITE.decrypt(envelope, self._key, self._binding)
        except (InvalidTag, ValueError):
            raise ValueError("altered, or sealed for another shuffler, plan or round") from None
        payload, proof = content[: self._payload_bytes], content[self._payload_bytes :]
        if self._roster is None:
            return payload, None
        signer, signature = proof[:_SIGNER_BYTES], proof[_SIGNER_BYTES:]
        if signer not in self._roster:
            raise ValueError("not signed by an enrolled client")
        try:
            Ed25519PublicKey.from_public_bytes(signer).verify(signature, self._binding + payload)
        except (InvalidSignature, ValueError):
            raise ValueError("falsely signed") from None
        return payload, signer
