"""GraphML, GEXF and XGMML, which differ only in where they keep an attribute.

NetworkX merges nodes that share a label, refuses mixed directions, and lets entities expand.
"""

import io
import xml.sax

from ..base.errors import InputError
from ..base.types import Foreign
from ..inputs.headings import plain_name
from ..model.edges import Listing
from .listing import Declared, ListingOptions, truth
from .source import MOST_NESTING, LineError, check_size, needing


class _Handler(xml.sax.ContentHandler):
    def __init__(self, declared: Declared):
        self.directed: bool | None = None
        self.is_dynamic = False
        self._declared = declared
        self._graphs = 0
        self._scope = "all"
        self._texts: list[list[str]] = []  # That of each open element, without its children's.
        self._names: dict[tuple[str, str], str] = {}  # By what it is for, and its id.
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._open: list[tuple[str, int, dict[str, str], dict[str, str]]] = []

    def startElement(self, name: str, attrs: Foreign) -> None:
        tag = name.rpartition(":")[2]
        line = self._locator.getLineNumber()  # type: ignore[attr-defined]
        given = dict(attrs)
        if tag == "graph":
            self._graphs = self._graphs + 1
            self.is_dynamic = given.get("mode") == "dynamic"
            self.directed = truth(
                given.get("edgedefault", given.get("defaultedgetype", given.get("directed")))
            )
        if tag == "hyperedge" or self._graphs > 1:
            raise LineError(
                line, "hyperedges, nested graphs and several graphs in one file are not supported."
            )
        if tag == "attributes":
            self._scope = given.get("class", "all")
        elif tag in ("key", "attribute"):
            for kind in self._kinds(given):
                key = given.get("id", "")
                self._names[kind, key] = given.get("attr.name", given.get("title", key))
        self._open.append((tag, line, given, {}))
        self._texts.append([])
        check_size(len(self._open), MOST_NESTING, "levels of nesting", line)

    def characters(self, content: str) -> None:
        self._texts[-1].append(content)

    def endElement(self, name: str) -> None:
        tag, line, given, values = self._open.pop()
        text = "".join(self._texts.pop()).strip()
        if tag == "node":
            named = {
                plain_name(key): value for key, value in (self._defaults["node"] | values).items()
            } | values
            self._declared.add_node(
                line, given.get("id"), given.get("label") or named.get("label") or named.get("name")
            )
        elif tag == "edge":
            stated = ({"weight": given["weight"]} if "weight" in given else {}) | values
            directed = truth(given.get("directed", given.get("type", given.get("cy:directed"))))
            self._declared.add_edge(line, given, self._defaults["edge"] | stated, directed)
        elif tag == "default" and self._open:
            key_of = self._open[-1][2]
            for kind in self._kinds(key_of):
                self._defaults[kind][self._names.get((kind, key_of.get("id", "")), "")] = text
        elif tag in ("data", "attvalue", "att", "NodeLabel"):
            kind, *_, held = next(
                (one for one in self._open[:-5:-1] if one[0] in self._defaults), ("", 0, {}, {})
            )
            key = given.get("key", given.get("for", given.get("name", given.get("id", ""))))
            name = self._names.get((kind, key)) or key
            if tag == "NodeLabel":  # Where yEd keeps the label.
                held["label"] = held.get("label") or text
            elif name in held and tag == "attvalue" and {"start", "timestamp"} & given.keys():
                raise LineError(line, f"the attribute {name!r} changes in time, and a network here does not.")
            else:
                held[name] = given.get("value", text)

    def _kinds(self, key: dict[str, str]) -> list[str]:
        return [kind for kind in self._defaults if key.get("for", self._scope) in (kind, "all")]


def read_xml(text: str, options: ListingOptions) -> Listing:
    with needing("A file of XML"):
        import defusedxml.sax

    declared = Declared(options, keeps_ids=True)
    handler = _Handler(declared)
    parser = defusedxml.sax.make_parser()
    # A doctype may then name an outside file, which is never opened.
    parser.forbid_external = False
    parser.setFeature(xml.sax.handler.feature_external_ges, False)
    parser.setContentHandler(handler)
    try:
        parser.parse(io.StringIO(text.lstrip()))
    except xml.sax.SAXParseException as error:
        raise LineError(
            error.getLineNumber() or 1, f"the XML is truncated or damaged ({error.getMessage()})."
        ) from None
    except defusedxml.DefusedXmlException:
        raise InputError(
            "The XML declares entities, which are refused because they can expand without limit."
        ) from None
    if handler.is_dynamic:
        options.notes.append("it changes in time, and all its edges are taken")
    return declared.listing(handler.directed)
