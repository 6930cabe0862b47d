"""rdata's parser, taught to step over byte code and the other objects that it cannot parse.

Notes
-----
Any glm holds such objects. After some byte code, rdata also miscounts what it has read, and then
gives the attributes of later objects the wrong names, without an error. This file holds every use
of rdata's private parts.
"""

from __future__ import annotations

from typing import Any

from rdata.parser import RData, RObject, RObjectInfo, RObjectType
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

# The codes of R's serialization format.
_LIST, _CALL, _BYTE_CODE, _WEAK_REFERENCE, _RAW = 2, 6, 21, 23, 24
_LIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES, _REPEAT, _TO_BE_REPEATED = 239, 240, 243, 244
_PACKAGE, _NAMESPACE, _BASE_NAMESPACE, _UNBOUND = 248, 249, 250, 252
_SKIPPED = {_BYTE_CODE, _WEAK_REFERENCE, _RAW, _PACKAGE, _NAMESPACE, _BASE_NAMESPACE, _UNBOUND}
_HAS_ATTRIBUTES = 1 << 9


class _Parser(ParserXDR):
    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> RObject:
        # Later objects refer to earlier ones by position, so those stepped over must be counted.
        seen = [] if reference_list is None else reference_list
        flags = self.parse_int()
        kind = flags & 0xFF
        if kind == _LIST:
            return self._parse_pairs(flags, seen)
        if kind not in _SKIPPED:
            self.file.seek(-4, 1)
            return super().parse_R_object(seen)
        opaque = RObject(RObjectInfo(RObjectType.ANY, False, False, False, 0, 0), None, None)
        if kind == _BYTE_CODE:
            self.parse_int()
            self._skip_code(kind, seen)
        elif kind == _RAW:
            self.parse_string(self.parse_int())
        elif kind in (_PACKAGE, _NAMESPACE):
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(seen)
        if kind in (_PACKAGE, _NAMESPACE, _WEAK_REFERENCE):
            seen.append(opaque)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(seen)
        return opaque

    def _parse_pairs(self, flags: int, seen: list[RObject]) -> RObject:
        """A chain of pairs, such as a workspace. rdata recurses, and runs out of stack."""
        pairs = []
        while flags & 0xFF == _LIST:
            info = parse_r_object_info(flags)
            attributes = self.parse_R_object(seen) if info.attributes else None
            tag = self.parse_R_object(seen) if info.tag else None
            pairs.append((info, self.parse_R_object(seen), attributes, tag))
            flags = self.parse_int()
        self.file.seek(-4, 1)
        chain = self.parse_R_object(seen)
        for info, value, attributes, tag in reversed(pairs):
            chain = RObject(info, (value, chain), attributes, tag)
        return chain

    def _skip_code(self, kind: int, seen: list[RObject]) -> None:
        """Byte code, or one of its constants."""
        if kind == _TO_BE_REPEATED:
            _, kind = self.parse_int(), self.parse_int()
        if kind == _REPEAT:
            self.parse_int()
            return
        if kind in (_LIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES):
            self.parse_R_object(seen)
        self.parse_R_object(seen)  # the instructions, a pair's name, or a plain constant
        is_pair = kind in (_LIST, _CALL, _LIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES)
        for _ in range(self.parse_int() if kind == _BYTE_CODE else 2 * is_pair):
            self._skip_code(self.parse_int(), seen)


def parse_past_code(content: bytes) -> RData:
    """A file in R's usual binary form, whose header ends in a line with only X."""
    body = memoryview(content)[content.index(b"X\n") + 2 :]
    parser = _Parser(body, expand_altrep=False, altrep_constructor_dict={})
    parsed = parser.parse_all()
    parser.check_complete()
    return parsed
