"""DOT and dagitty, which share a grammar, read in one pass."""

import re
from collections.abc import Iterator

import networkx as nx

from ...errors import InputError
from .builder import Builder, check_depth, distinct, drawn

_TOKEN = re.compile(
    r"""(?P<skip>\s++|//[^\n]*+|\#[^\n]*+|/\*.*?\*/)
    |(?P<mark><->|->|<-@|<-|--@|--|@->|@-@|@--)
    |(?P<name>-?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?(?![\w.])|(?:[\w.]|[^\x00-\x7f\s])++)
    |"(?P<string>(?:[^"\\]++|\\.)*+)"
    |(?P<sign>[{}\[\]=;,:+<])""",
    re.VERBOSE | re.DOTALL,
)
_ANGLE = re.compile("[<>]")
# The numbers that say how to draw an edge, and nothing about it.
_STYLE = {"arrowsize", "color", "fontsize", "label", "labelangle", "labeldistance", "labelfontsize", "len"}
_STYLE |= {"minlen", "penwidth", "id", "key", "xlabel", "headlabel", "taillabel"}
_HEADS = {"dot": ("digraph", "graph"), "dagitty": ("dag", "pdag", "mag", "pag", "graph", "digraph")}
_MAX_ATTRIBUTES = 100

Attributes = dict[str, str]


def _tokens(text: str) -> Iterator[tuple[str, str, int]]:
    """Yield each token's kind, text and line."""
    position, line = 0, 1
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            if text.startswith(('"', "/*"), position):
                raise InputError(f"line {line}: a quotation mark or a comment is never closed.")
            raise InputError(f"line {line}: unexpected {text[position]!r}. A name that holds it needs quotes.")
        kind, end = str(match.lastgroup), match.end()
        value = match[kind]
        if kind == "string":
            value = re.sub(r"\\(.)", lambda m: {'"': '"', "\n": ""}.get(m[1], m[0]), value, flags=re.DOTALL)
        elif value == "<":
            depth = 1
            while depth:
                if not (angle := _ANGLE.search(text, end)):
                    raise InputError(f"line {line}: '<' is never closed.")
                depth, end = depth + (1 if angle[0] == "<" else -1), angle.end()
            kind, value = "string", re.sub("<[^<>]*>", "", text[position + 1 : end - 1])
        if kind != "skip":
            yield value if kind == "sign" else kind, value, line
        line += text.count("\n", position, end)
        position = end
    while True:
        yield "end", "the end of the file", line


class _Parser:
    def __init__(self, text: str, dialect: str) -> None:
        self.dialect, self.builder = dialect, Builder()
        self.labels: dict[str, str] = {}
        self.subgraphs: dict[str, dict[str, None]] = {}
        self._tokens = _tokens(text)
        self.kind, self.value, self.line = next(self._tokens)

    @property
    def place(self) -> str:
        return f"line {self.line}"

    def take(self, *kinds: str) -> str:
        if self.kind not in kinds:
            wanted = {"name": "a name", "end": "the end of the file"}.get(kinds[0], repr(kinds[0]))
            found = self.value if self.kind == "end" else repr(self.value[:60])
            raise InputError(f"{self.place}: expected {wanted}, found {found}.")
        value = self.value
        self.kind, self.value, self.line = next(self._tokens)
        return value

    def skip(self, *kinds: str) -> bool:
        if found := self.kind in kinds:
            self.take(*kinds)
        return found

    def keyword(self, *words: str) -> str | None:
        return self.take("name").lower() if self.kind == "name" and self.value.lower() in words else None

    def name(self) -> str:
        pieces = [self.take("name", "string")]
        while self.skip("+"):
            pieces.append(self.take("string"))
        return "".join(pieces)

    def attributes(self, defaults: Attributes) -> Attributes:
        found = dict(defaults)
        while self.skip("["):
            while not self.skip("]"):
                name = self.name()
                found[name] = self.name() if self.skip("=") else ""
                self.skip(",", ";")
                if len(found) > _MAX_ATTRIBUTES:
                    raise InputError(f"{self.place}: more than the limit of {_MAX_ATTRIBUTES} attributes.")
        return found

    def document(self) -> None:
        self.keyword("strict")
        if not self.keyword(*_HEADS[self.dialect]):
            raise InputError(f"{self.place}: expected {_HEADS[self.dialect][0]!r}, found {self.value[:60]!r}.")
        self.skip("name", "string")
        self.block({}, 1)
        self.skip(";")
        self.take("end")

    def block(self, defaults: Attributes, depth: int) -> dict[str, None]:
        """Read `{...}` and return the variables in it. `defaults` are the attributes of its edges."""
        check_depth(depth, self.place)
        self.take("{")
        members: dict[str, None] = {}
        while not self.skip("}"):
            if self.skip(";", ","):
                continue
            if self.dialect == "dot" and (word := self.keyword("edge", "node", "graph")):
                found = self.attributes(defaults if word == "edge" else {})
                defaults = found if word == "edge" else defaults
            else:
                self.statement(members, defaults, depth)
        return members

    def statement(self, members: dict[str, None], defaults: Attributes, depth: int) -> None:
        place = self.place
        ends, marks = [self.end(defaults, depth)], []
        while self.kind == "mark":
            marks.append(self.take("mark"))
            ends.append(self.end(defaults, depth))
        attributes = self.attributes(defaults if marks else {})
        for name in (name for end in ends for name in end):
            members[name] = None
            self.builder.variable(name, place, None if marks else attributes)
            if not marks and attributes.get("label", r"\N") not in ("", r"\N"):
                self.labels[name] = attributes["label"].strip()
        numbers = {name: value for name, value in attributes.items() if name not in _STYLE}
        for lefts, mark, rights in zip(ends, marks, ends[1:], strict=False):
            self.builder.reserve(len(lefts) * len(rights), place)
            for left in lefts:
                for right in rights:
                    shown = _mark(left, right, attributes, place) if mark == "->" and attributes else mark
                    self.builder.edge(left, shown, right, place, numbers)

    def end(self, defaults: Attributes, depth: int) -> list[str]:
        """Read one end of an edge: variables or a subgraph. A setting such as `rankdir=LR` gives none."""
        if self.dialect == "dot" and self.keyword("subgraph") and self.kind != "{":
            members = self.subgraphs.setdefault(self.name(), {})
            added = self.block(defaults, depth + 1) if self.kind == "{" else {}
            members.update(added)
            self.builder.stated += len(members) - len(added)  # Repeating a subgraph counts against the limit.
            self.builder.reserve(0, self.place)
            return list(members)
        if self.kind == "{":
            return list(self.block(defaults, depth + 1))
        names = [self.name()]
        if self.skip("="):
            self.name()
            return []
        while True:
            while self.skip(":"):  # A port says where on the node the edge is drawn.
                self.name()
            if self.dialect != "dot" or not self.skip(",") or self.kind not in ("name", "string"):
                return names
            names.append(self.name())


def _mark(left: str, right: str, attributes: Attributes, place: str) -> str:
    if "invis" in attributes.get("style", ""):
        raise InputError(f"{place}: the edge {left!r} -> {right!r} is invisible. Show it or remove it.")
    direction = attributes.get("dir", "forward").lower()
    tail = attributes.get("arrowtail", "normal") if direction in ("back", "both") else "none"
    head = attributes.get("arrowhead", "normal") if direction in ("forward", "both") else "none"
    if "odot" in (tail, head):
        return "o-o" if tail == head else "o->" if tail == "odot" else "--o"
    return drawn(tail != "none", head != "none", left, right, place)


def read(text: str, dialect: str) -> nx.DiGraph:
    """Read "dot" or "dagitty" text. Labels name the variables where a program numbered the nodes."""
    parser = _Parser(text, dialect)
    parser.document()
    builder, labels = parser.builder, parser.labels
    if labels and all(re.fullmatch(r"(n|node)?\d+", node) and node in labels for node in builder.graph):
        distinct(labels)
        builder.graph = nx.relabel_nodes(builder.graph, labels)
    return builder.finish()
