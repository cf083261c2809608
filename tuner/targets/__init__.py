"""The directions that a body vector can be pointed toward."""
