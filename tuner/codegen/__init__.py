"""Translates the kernel's step functions into C, with their names and comments.

A step function is written for eight lanes, but never mixes them. So its C is the same code for one lane: `where` becomes
`?:`, and `any_lane` a plain condition. Read the files in this order: names, kinds, values, source, declarations,
expressions, places, operators, calls, assignments, statements, blocks, program.
"""
