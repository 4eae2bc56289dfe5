"""Files of pinned npm packages, which npm fetches once into the user's cache."""

import os
import subprocess
import tarfile
from base64 import b64encode
from hashlib import sha512
from pathlib import Path
from tempfile import TemporaryDirectory


def npm_file(npm, package, digest, member, kept_as):
    """The path of one file of a package. Nothing is installed, and none of its scripts runs."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "adalloc"
    if not (path := cache / kept_as).exists():
        cache.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=cache) as scratch:
            command = [npm, "pack", "--silent", "--ignore-scripts", package]
            subprocess.run(command, cwd=scratch, check=True)
            (packed,) = Path(scratch).glob("*.tgz")
            assert b64encode(sha512(packed.read_bytes()).digest()).decode() == digest
            with tarfile.open(packed) as archive:
                whole = Path(scratch, path.name)
                whole.write_bytes(archive.extractfile(member).read())
            whole.rename(path)
    return path
