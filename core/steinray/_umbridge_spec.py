"""The job kind `umbridge`."""

from typing import Literal

from steinray._specs import Spec


class UMBridgeSpec(Spec):
    kind: Literal["umbridge"]
