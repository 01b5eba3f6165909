"""The arithmetic that gives a question's right answer from a student's hidden values."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from implantlab.settings import merge
from sim_backend.links import inductive

LINK_RANGE = "link_range_mm"

_OPERATORS: dict[type[ast.AST], Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    "sqrt": math.sqrt,
    "log10": math.log10,
    "ln": math.log,
    "exp": math.exp,
    "abs": abs,
}
_READERS = {"multimodal": inductive.MULTIMODAL_READER, "array16": inductive.ARRAY16_READER}
_FURTHEST_MM, _NEAREST_MM, _STRIDE_MM = 150.0, 2.0, 4.0


def names_in(formula: str) -> list[str]:
    return [node.id for node in ast.walk(_parsed(formula)) if isinstance(node, ast.Name)]


def evaluate(formula: str, values: Mapping[str, float], *, model: str, settings: Any) -> float:
    """`settings` are the starting ones of a rig of that model. Raises `ValueError`."""

    def value_of(node: ast.expr) -> float:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Name(id=name) if name in values:
                return values[name]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value_of(left), value_of(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value_of(operand))
            case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](value_of(argument))
            case ast.Call(ast.Name(id=name), [], keywords) if name == LINK_RANGE and model in _READERS:
                link = tuple((str(each.arg), value_of(each.value)) for each in keywords)
                return _link_range_mm(model, settings, link, values.get("reader_current", 1.0))
        functions = [*_FUNCTIONS, *([LINK_RANGE] if model in _READERS else [])]
        raise ValueError(
            f"{ast.unparse(node)} is not allowed. Use numbers, + - * / **, the functions "
            f"{', '.join(functions)}, and the hidden values ({', '.join(values) or 'there are none'})."
        )

    try:
        result = value_of(_parsed(formula))
    except ArithmeticError:
        result = math.nan
    if not math.isfinite(result):
        raise ValueError("It gives no finite number. Check its divisions and powers.")
    return result


@lru_cache(maxsize=256)
def _parsed(formula: str) -> ast.expr:
    try:
        return ast.parse(formula.strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"It is not a formula: {error.msg}.") from None


@lru_cache(maxsize=8192)
def _link_range_mm(model: str, settings: Any, link: tuple[tuple[str, float], ...], current: float) -> float:
    """The furthest separation at which a running implant keeps its supply."""
    settings = merge(settings, {"link": {**dict(link), "mode": "wireless"}})
    reader = _READERS[model].driven(current)

    def powered(separation_mm: float) -> bool:
        coils = settings.link.model_copy(update={"separation_mm": separation_mm})
        return inductive.link_state(coils, reader, settings.power_w).supply_v >= inductive.BROWN_OUT_V

    near = _FURTHEST_MM
    while not powered(near):
        if (near := near - _STRIDE_MM) < _NEAREST_MM:
            raise ValueError("The link powers the implant at no distance. Raise reader_current.")
    if near == _FURTHEST_MM:
        raise ValueError(f"The link reaches beyond the rig's {near:g} mm. Lower reader_current.")
    far = near + _STRIDE_MM
    while far - near > 1e-3:
        middle = (near + far) / 2
        near, far = (middle, far) if powered(middle) else (near, middle)
    return near
