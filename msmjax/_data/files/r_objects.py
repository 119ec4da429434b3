"""R's objects as rdata parses them. Nothing is converted until it is asked for."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from msmjax._base.errors import DataError
from msmjax._data.files.decode import OTHER_PAGES
from msmjax._data.files.support import optional

if TYPE_CHECKING:
    from rdata import parser as r

# R's numbers for the types that rdata does not parse. Fitted models and functions hold them.
_WEAK_REFERENCE, _RAW, _BASE_NAMESPACE, _UNBOUND = 23, 24, 250, 252
# A persistent object, a package and a namespace are stored as their names.
_BY_NAME = (247, 248, 249)
# Within byte code, these types have a form of their own.
_IN_BYTE_CODE = (2, 6, 21, 239, 240, 243, 244)
_LATIN1, _UTF8 = 4, 8


class Decoder:
    """R marks some strings with their encoding. The others are in that of the writer's session."""

    def __init__(self, given: str | None, declared: str | None) -> None:
        self.encodings = [given] if given else ["utf-8", declared or "utf-8"]
        self.saw_marked = self.saw_unmarked = False

    def __call__(self, string: "r.RObject") -> str | None:
        if string.value is None or string.value.isascii():
            return None if string.value is None else string.value.decode()
        marked = string.info.gp & (_LATIN1 | _UTF8)
        self.saw_marked |= bool(marked)
        self.saw_unmarked |= not marked
        own = ["utf-8"] if marked == _UTF8 else ["cp1252", "latin-1"]
        for encoding in own if marked else self.encodings:
            try:
                return string.value.decode(encoding)
            except (UnicodeError, LookupError):
                continue
        raise DataError(f"Cannot read the text {string.value[:40]!r}. {OTHER_PAGES}")


class RObject:
    def __init__(self, node: "r.RObject", decode: Decoder) -> None:
        self.node, self.decode = node.referenced_object or node, decode
        self.kind: str = self.node.info.type.name

    def pairs(self) -> Iterator[tuple[str, "RObject"]]:
        """The named items of a pairlist, which is what an .rda file and all attributes are."""
        node = self.node
        while node.info.type.name == "LIST":
            item, rest = node.value
            yield str(self.decode(self._of(node.tag).node.value)), self._of(item)
            node = rest

    def attribute(self, name: str) -> "RObject | None":
        if self.node.attributes is None:
            return None
        return next((x for key, x in self._of(self.node.attributes).pairs() if key == name), None)

    def listed(self, name: str) -> list:
        """The items of an attribute; none if it is absent."""
        found = self.attribute(name)
        return [] if found is None else found.items()

    def items(self) -> list:
        if self.kind == "STR":
            return [self.decode(string) for string in self.node.value]
        if self.kind == "VEC":
            return [self._of(item) for item in self.node.value]
        return self.node.value.tolist() if self.kind in ("LGL", "INT", "REAL") else []

    def floats(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            # R's NA is a signalling NaN; the addition makes it an ordinary one.
            return np.ma.filled(np.ma.asarray(self.node.value).astype(float), np.nan) + 0.0

    def is_a(self, *classes: str) -> bool:
        return not set(classes).isdisjoint(self.listed("class"))

    def _of(self, node: Any) -> "RObject":
        return RObject(node, self.decode)


def parse(data: bytes, encoding: str | None) -> RObject:
    library = optional("rdata", "r").parser
    is_rda = data.startswith(b"RD")
    body = data[5:] if is_rda else data
    with warnings.catch_warnings():
        # They are about parts of objects that no table has.
        warnings.filterwarnings("ignore", category=UserWarning)
        try:
            parsed = library.parse_data(data, extension=".rda" if is_rda else ".rds")
        except Exception:
            if not body.startswith(b"X\n"):
                raise
            parsed = _parse_past_unknown_types(library, body[2:])
    return RObject(parsed.object, Decoder(encoding, parsed.extra.encoding))


def _parse_past_unknown_types(library: ModuleType, body: bytes) -> "r.RData":
    """The format has no index, so each object must be walked through to reach the next one."""
    from rdata.parser._xdr import ParserXDR

    info = library.RObjectInfo(library.RObjectType.NILVALUE, False, False, False, 0, 0)
    nothing = library.RObject(info, None, None)

    class Parser(ParserXDR):
        put_back: int | None = None

        def parse_int(self) -> int:
            number, self.put_back = self.put_back, None
            return super().parse_int() if number is None else number

        def parse_R_object(
            self,
            reference_list: list["r.RObject"] | None = None,
            bytecode_rep_list: list["r.RObject | None"] | None = None,
            info_int: int | None = None,
        ) -> "r.RObject":
            seen = [] if reference_list is None else reference_list
            if info_int in _IN_BYTE_CODE:
                return super().parse_R_object(seen, bytecode_rep_list, info_int)
            flags = self.parse_int()
            kind, has_attributes = flags & 0xFF, flags & 0x200
            if kind == _RAW:
                self.parse_string(self.parse_int())
            elif kind in _BY_NAME:
                self.parse_int()
                for _ in range(self.parse_int()):
                    self.parse_R_object(seen)
            elif kind not in (_WEAK_REFERENCE, _BASE_NAMESPACE, _UNBOUND):
                self.put_back = flags
                return super().parse_R_object(seen)
            if kind in (_WEAK_REFERENCE, *_BY_NAME):
                seen.append(nothing)
            if has_attributes:
                self.parse_R_object(seen)
            return nothing

    def unknown_form(state: "r.RObject") -> tuple["r.RObjectInfo", None]:
        return library.RObjectInfo(info.type, False, False, False, 0, 0), None

    forms = defaultdict(lambda: unknown_form, library.DEFAULT_ALTREP_MAP)
    forms[b"wrap_list"] = forms[b"wrap_real"]
    parser = Parser(memoryview(body), expand_altrep=True, altrep_constructor_dict=forms)
    parsed = parser.parse_all()
    parser.check_complete()
    return parsed
