#!/usr/bin/env python3
"""The `steinray-node` command, as a script."""

import sys

from steinray_cli._node import main

if __name__ == "__main__":
    sys.exit(main())
