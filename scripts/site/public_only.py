"""A Griffe extension that keeps jaxgate's internal members out of the reference."""

import griffe


class PublicOnly(griffe.Extension):
    def on_instance(self, *, obj, **_):
        # The reference leaves out whatever has no docstring.
        if obj.docstring and obj.docstring.value.startswith("For jaxgate's own use"):
            obj.docstring = None
