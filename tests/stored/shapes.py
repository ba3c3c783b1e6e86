"""Describes how a type is encoded, without its Python names, and compares two descriptions.

A description is plain JSON. Structs stand once in a table, and other descriptions refer to them by
a label that is only a key into that table, so a class may be moved or renamed freely.
"""

import msgspec
from msgspec import inspect

SEQUENCES = (inspect.ListType, inspect.VarTupleType, inspect.SetType, inspect.FrozenSetType)
BYTES = (inspect.BytesType, inspect.ByteArrayType, inspect.MemoryViewType)


class Shapes:
    """The encodings of some named types."""

    def __init__(self, roots):
        self.structs = {}
        self.classes = set()
        self.roots = {name: self._describe(inspect.type_info(each)) for name, each in roots.items()}

    def as_json(self):
        return {"roots": self.roots, "structs": self.structs}

    def _describe(self, info):
        if isinstance(info, inspect.StructType | inspect.NamedTupleType):
            return {"struct": self._add_struct(info)}
        if isinstance(info, inspect.UnionType):
            return {"union": [self._describe(each) for each in info.types]}
        if isinstance(info, inspect.EnumType):
            return {"enum": {member.name: member.value for member in info.cls}}
        if isinstance(info, SEQUENCES):
            return {"array": [self._describe(info.item_type)]}
        if isinstance(info, inspect.TupleType):
            return {"tuple": [self._describe(each) for each in info.item_types]}
        if isinstance(info, inspect.DictType):
            return {"map": [self._describe(info.key_type), self._describe(info.value_type)]}
        if isinstance(info, inspect.Metadata):
            return self._describe(info.type)
        return "bytes" if isinstance(info, BYTES) else type(info).__name__[: -len("Type")].lower()

    def _add_struct(self, info):
        label = f"{info.cls.__module__}.{info.cls.__name__}"
        if label not in self.structs:
            self.classes.add(info.cls)
            self.structs[label] = {}  # so that a struct that holds itself ends the recursion
            self.structs[label] = {
                "tag": getattr(info, "tag", None),
                "as_array": getattr(info, "array_like", True),
                "fields": [self._describe_field(field) for field in info.fields],
            }
        return label

    def _describe_field(self, field):
        described = {"name": field.encode_name, "type": self._describe(field.type)}
        if not field.required:
            made = field.default_factory
            default = field.default if made is msgspec.NODEFAULT else made()
            described["default"] = _default(default)
        return described


def _default(value):
    """A struct's own fields are compared elsewhere, and a later release may add to them."""
    return "a struct" if isinstance(value, msgspec.Struct) else msgspec.msgpack.encode(value).hex()


def breaks(old, new):
    """Why a release with the shapes `new` cannot work beside one with `old`, one reason a line.

    A release may add messages, union members, enum values, and fields that have defaults. In a
    struct that is encoded as an array, new fields must come last.
    """
    comparison = _Comparison(old["structs"], new["structs"])
    for name, shape in old["roots"].items():
        if name in new["roots"]:
            yield from comparison.of_types(name, shape, new["roots"][name])
        else:
            yield f"{name} is gone"


class _Comparison:
    def __init__(self, old_structs, new_structs):
        self._old, self._new = old_structs, new_structs
        self._seen = set()

    def of_types(self, where, old, new):
        if _kind(old) == "union" or _kind(new) == "union":
            yield from self._of_unions(where, _members(old), _members(new))
        elif _kind(old) != _kind(new):
            yield f"{where} was {_kind(old)}, and is {_kind(new)}"
        elif _kind(old) == "struct":
            yield from self._of_structs(where, old["struct"], new["struct"])
        elif _kind(old) == "enum":
            yield from _of_enums(where, old["enum"], new["enum"])
        elif isinstance(old, dict):
            (old_parts,), (new_parts,) = old.values(), new.values()
            if len(old_parts) != len(new_parts):
                yield f"{where} has another length"
            for old_part, new_part in zip(old_parts, new_parts, strict=False):
                yield from self.of_types(where, old_part, new_part)

    def _of_unions(self, where, old, new):
        now = {_member_key(each, self._new): each for each in new}
        for member in old:
            key = _member_key(member, self._old)
            if key in now:
                yield from self.of_types(where, member, now[key])
            else:
                yield f"{where} can no longer be {key}"

    def _of_structs(self, where, old_label, new_label):
        if (old_label, new_label) in self._seen:
            return
        self._seen.add((old_label, new_label))
        old, new = self._old[old_label], self._new[new_label]
        for key in ("tag", "as_array"):
            if old[key] != new[key]:
                yield f"{where}: {key} was {old[key]}, and is {new[key]}"
        now = {field["name"]: field for field in new["fields"]}
        names = [field["name"] for field in old["fields"]]
        if old["as_array"] and list(now)[: len(names)] != names:
            yield f"{where}: the fields no longer begin with {', '.join(names)}"
        for field in old["fields"]:
            yield from self._of_fields(
                f"{where}.{field['name']}", field, now.pop(field["name"], None)
            )
        for name, field in now.items():
            if "default" not in field:
                yield f"{where}.{name} is new, and has no default"

    def _of_fields(self, where, old, new):
        if new is None:
            yield f"{where} is gone"
            return
        if "default" in old and old["default"] != new.get("default"):
            yield f"{where} has another default"
        yield from self.of_types(where, old["type"], new["type"])


def _of_enums(where, old, new):
    for name, value in old.items():
        if value not in new.values() or new.get(name, value) != value:
            yield f"{where}: {name} is no longer {value!r}"


def _kind(shape):
    return shape if isinstance(shape, str) else next(iter(shape))


def _members(shape):
    return shape["union"] if _kind(shape) == "union" else [shape]


def _member_key(shape, structs):
    tag = structs[shape["struct"]]["tag"] if _kind(shape) == "struct" else None
    return tag or _kind(shape)
