"""The `job.zip` of a checkpoint of an earlier format, in today's form."""

import hashlib
import json
from typing import Any

from ..codec import Codec


def migrate_job(version: int, packed: dict[str, Any], codec: Codec) -> dict[str, Any]:
    """Return the contents with no plans, and with the digest by which their chains name the job."""
    contents = {part: codec.unpack(packed[part]) for part in ("data", "settings", "tools")}
    identity = json.dumps([contents["data"], contents["settings"]])
    return contents | {"plans": None, "digest": hashlib.sha256(identity.encode()).hexdigest()}
