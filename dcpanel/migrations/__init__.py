"""All that is needed to open what an earlier release stored. Importing it puts that in place."""

from dcpanel.migrations import fields, old_paths

__all__ = ["fields", "old_paths"]
