"""Methods that suit one kind of objective, and go all the way in one long epoch.

A `Strategy` names them. Their result is a proposal, which the line search and the stopping rule
judge. They may import `_interface` and the layers below it.
"""
