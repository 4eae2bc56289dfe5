"""Prebid.js, which npm fetches once into the user's cache."""

from tests.support.npm import npm_file

VERSION = "11.36.0"
_SHA512 = "uFv6NZEoPQ/z5EUbYMVuV0r+3EXHLL+3ZzbC/+g10QCittFuLGWhAkxQas9nUcpbj1aBU2P2mVSq1XJuyNtZaw=="
_WITH_ALL_MODULES = "package/dist/not-for-prod/prebid.js"


def prebid_js(npm):
    """The path of the package's own build."""
    return npm_file(npm, f"prebid.js@{VERSION}", _SHA512, _WITH_ALL_MODULES, f"prebid-{VERSION}.js")
