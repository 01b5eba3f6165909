"""Password rules and Argon2 hashing."""

import unicodedata
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

from server.errors import Invalid
from server.latency import lower_thread_priority

MIN_LENGTH = 8
MAX_LENGTH = 1024

_hasher = PasswordHasher()
# Each hash takes 64 MB and a core, which a rush of sign-ins must not take from the rigs.
_turn = ThreadPoolExecutor(1, "passwords", initializer=lower_thread_priority)


def hash_password(password: str, *, field: str = "password") -> str:
    if not MIN_LENGTH <= len(password) <= MAX_LENGTH:
        raise Invalid(
            f"The password has {len(password)} characters, and needs {MIN_LENGTH} to {MAX_LENGTH}. "
            "A few unrelated words make a good one.",
            field=field,
            limit=MIN_LENGTH if len(password) < MIN_LENGTH else MAX_LENGTH,
        )
    return _turn.submit(_hasher.hash, _bytes(password)).result()


def password_matches(password: str, stored: str | None) -> bool:
    """Takes as long without a stored hash as with one, so that timing does not tell who has an account."""
    try:
        matches = _turn.submit(lambda: _hasher.verify(stored or _decoy(), _bytes(password))).result()
    except VerificationError:
        return False
    return matches and stored is not None


@cache
def _decoy() -> str:
    return _hasher.hash("")


def _bytes(password: str) -> bytes:
    # Keyboards differ in how they compose the same accented letter.
    return unicodedata.normalize("NFKC", password).encode(errors="surrogatepass")
