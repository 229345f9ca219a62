"""PEtab problems. Only `files` and `entry` can be imported without the `petab` extra."""
