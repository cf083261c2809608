"""The whole controller as C.

The step functions are translated as they are, by `tuner.codegen`. What calls them in the simulator works on eight
lanes at once, so this package writes that part anew for one satellite: as Python text, which is translated with them.
"""
