"""Methods that suit one kind of objective, and go far in one long epoch.

A `Strategy` asks for them. Their result is a proposal, which the line search and the stopping rule
judge. They may import `_interface` and the layers below it.
"""
