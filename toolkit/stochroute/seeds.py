"""Independent random streams from one seed."""

import hashlib
import secrets

from stochroute.limits import MAX_SEED, check_count


def choose_seed(seed: int | None) -> int:
    """The user's seed, checked, or a fresh one that results can report."""
    if seed is None:
        return secrets.randbelow(2**31)
    return check_count(seed, "seed", least=0, most=MAX_SEED)


def derive_seed(seed: int, *purpose: str | int) -> int:
    """A 63-bit seed for one named purpose; different purposes give unrelated streams."""
    text = "\0".join(map(str, (seed, *purpose)))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()) >> 1


def is_drawn(seed: int, purpose: str, name: str, share: float) -> bool:
    """Whether `name` is in a random share of all names. A larger share includes a smaller."""
    return derive_seed(seed, purpose, name) < share * 2**63
