"""From a mission file to validated SI values."""
