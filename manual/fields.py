"""A Griffe extension that keeps the Python reference short."""

from typing import Any

import griffe


class WithoutBareFields(griffe.Extension):
    """Leaves out an attribute that has no docstring, if the signature of its class shows it already."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        for name, member in list(cls.members.items()):
            if (
                not member.is_alias
                and member.is_attribute
                and not member.docstring
                and name in cls.parameters
            ):
                del cls.members[name]
