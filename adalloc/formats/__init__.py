"""Bytes and files, to and from the model: `codecs` reads records, and `files` whole files."""
