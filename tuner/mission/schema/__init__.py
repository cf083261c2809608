"""The sections and keys that a mission file may have."""
