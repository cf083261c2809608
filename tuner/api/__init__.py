"""The commands as Python functions. Each opens its results folder and its workers, and runs one study."""
