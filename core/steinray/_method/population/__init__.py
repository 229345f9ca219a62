"""Models whose observations fall into groups: each group is searched, emulated and moved by itself."""
