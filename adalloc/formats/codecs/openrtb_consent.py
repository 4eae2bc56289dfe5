"""Whether a bid request allows its user's id to be stored."""

from base64 import b64decode
from contextlib import suppress
from typing import Any

from msgspec import Struct

from adalloc.formats.codecs.openrtb_parts import Loose

_YES = 1, "1", "true"
# In the core of a consent string of IAB Europe's framework, version 2.
_VERSION, _FIRST_PURPOSE_BIT = "C", 152


class Regulations(Struct, frozen=True, gc=False):
    coppa: Loose = None
    gdpr: Loose = None
    ext: Any = None  # where OpenRTB 2.5 has `gdpr`


def allows_user(regs: Regulations | None, limits_tracking: Loose, consent: object) -> bool:
    """`consent` is the user's consent string, if there is one."""
    if limits_tracking in _YES:
        return False
    if regs is None:
        return True
    gdpr = regs.ext.get("gdpr") if regs.gdpr is None and isinstance(regs.ext, dict) else regs.gdpr
    return regs.coppa not in _YES and (gdpr not in _YES or _allows_storage(consent))


def _allows_storage(consent: object) -> bool:
    """Purpose 1 is to store or read information on a device."""
    if isinstance(consent, str) and consent.startswith(_VERSION):
        with suppress(ValueError, IndexError):
            core = b64decode(consent[:28], b"-_", validate=True)
            return bool(core[_FIRST_PURPOSE_BIT // 8] & 0x80)
    return False
