"""Converters for what releases up to 0.4.0 stored. Importing this puts them in place.

Those releases stored their objects attribute by attribute. `files` and `pickles` read them as plain
data, and `records` turns that into the schema.
"""

from dcpanel.storage.older import files, pickles

__all__ = ["files", "pickles"]
