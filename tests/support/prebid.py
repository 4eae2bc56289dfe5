"""Prebid.js, which npm fetches once into the user's cache."""

import os
import subprocess
import tarfile
from base64 import b64encode
from hashlib import sha512
from pathlib import Path
from tempfile import TemporaryDirectory

VERSION = "11.36.0"
_SHA512 = "uFv6NZEoPQ/z5EUbYMVuV0r+3EXHLL+3ZzbC/+g10QCittFuLGWhAkxQas9nUcpbj1aBU2P2mVSq1XJuyNtZaw=="
_WITH_ALL_MODULES = "package/dist/not-for-prod/prebid.js"


def prebid_js(npm):
    """The path of the package's own build. Nothing is installed, and none of its scripts runs."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "adalloc"
    if not (path := cache / f"prebid-{VERSION}.js").exists():
        cache.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=cache) as scratch:
            command = [npm, "pack", "--silent", "--ignore-scripts", f"prebid.js@{VERSION}"]
            subprocess.run(command, cwd=scratch, check=True)
            (packed,) = Path(scratch).glob("*.tgz")
            assert b64encode(sha512(packed.read_bytes()).digest()).decode() == _SHA512
            with tarfile.open(packed) as archive:
                whole = Path(scratch, path.name)
                whole.write_bytes(archive.extractfile(_WITH_ALL_MODULES).read())
            whole.rename(path)
    return path
