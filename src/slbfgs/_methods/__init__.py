"""What an epoch does, and when to stop: `auto`, the published methods, and their parts.

It knows a problem only through `_interface`, and never imports `_problems` or `_data`.
"""
