"""A whole round through a shuffler process, beside the cryptography that it cannot avoid."""

import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from shuffle_fl.strategies import ShuffleFedAvg

from examples.offline import sandbox
from shuffle_fl.mod import ShuffleMod

from .measuring import Row, milliseconds
from .rounds import BUDGET, aggregating, context_of, model, open_round, replying

_MEMORY = Path("/dev/shm")  # each simulated client syncs a ledger, which is slow on a disk


def _round(url: str, key: str, clients: int) -> Callable[[], None]:
    strategy = ShuffleFedAvg(**BUDGET, shuffler=url)
    app, replies = replying(model(1000, 1)), []
    with tempfile.TemporaryDirectory(dir=_MEMORY if _MEMORY.is_dir() else None) as folder:
        ledger = Path(folder, "ledger")
        mod = ShuffleMod(shuffler_key=key, ledger=ledger, max_epsilon=4, max_delta=1e-6)
        for message in open_round(strategy, model(1000, 0), nodes=clients):
            replies.append(mod(message, context_of(message), app))
            ledger.unlink()
    return aggregating(strategy, replies)


def _bare(clients: int) -> Callable[[], object]:
    suite = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_128_GCM)
    key = X25519PrivateKey.generate()
    envelopes = [suite.encrypt(bytes(23), key.public_key()) for _ in range(clients)]
    return lambda: [suite.decrypt(envelope, key) for envelope in envelopes]


def shuffler() -> Iterator[Row]:
    with sandbox() as box:
        key = box.shuffler_command("keygen", "--dir", box.folder / "shuffler")
        url, _ = box.start_shuffler(box.folder / "shuffler")
        # Sealing takes minutes, in which a machine's speed drifts. So all of it comes first, and
        # the yardsticks are timed on both sides of the large round.
        small = [_round(url, key, 10_000) for _ in range(4)]
        large, bare = _round(url, key, 100_000), _bare(100_000)
        bare_times = [milliseconds(bare)]
        small_times = [milliseconds(work) for work in small[:2]]
        more = milliseconds(large)
        small_times += [milliseconds(work) for work in small[2:]]
        bare_times.append(milliseconds(bare))
    fewer, decrypting = statistics.mean(small_times), statistics.mean(bare_times)
    what = "A round of 100,000 envelopes, server and shuffler"
    yield Row(f"{what}; decrypting them", more, decrypting, "ms", at_most=2)
    yield Row("The same; 10,000 envelopes", more, fewer, "ms", at_most=12)
