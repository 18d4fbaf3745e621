"""Converters for what releases up to 0.4.0 stored. Importing this puts them in place.

Those releases stored their objects attribute by attribute. `readers` reads them as plain data, and
`records` turns that into the schema.
"""

from dcpanel.storage.older import readers

__all__ = ["readers"]
