"""A scenario, cases and gains in; metrics or a history out."""
