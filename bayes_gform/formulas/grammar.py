"""R's formula algebra: text to a response and a list of terms, each a product of factors."""

import ast
import functools
import re
from dataclasses import dataclass, field

from bayes_gform.formulas import hints, syntax
from bayes_gform.formulas.syntax import FLEXIBLE, QUOTED, TERM_FUNCTIONS, Call
from bayes_gform.runtime import limits
from bayes_gform.runtime.errors import StudyError

SITE = "site"
FLEXIBLE_KINDS = ("", "I", "C", "cut")
"""The kinds of factor that flexible() takes."""
MOST_FLEXIBLE_ARGUMENTS = 40


@dataclass(frozen=True)
class Factor:
    """One of the things that a term multiplies. ``kind`` is a term function, ``SITE``, or "" for a bare expression."""

    identity: str
    text: str = field(compare=False)
    kind: str = field(compare=False)
    arguments: dict[str, ast.expr] = field(compare=False)

    @property
    def inputs(self) -> dict[str, ast.expr]:
        """The arguments that are read from the data, unlike knots and such."""
        return {key: self.arguments[key] for key in ("x", "by") if key in self.arguments}


Product = tuple[Factor, ...]


@dataclass(frozen=True)
class Terms:
    """``offsets`` are added to the linear predictor as they are, with no coefficient."""

    intercept: bool
    products: tuple[Product, ...]
    offsets: tuple[ast.expr, ...] = ()

    @property
    def trees(self) -> list[ast.expr]:
        factors = dict.fromkeys(factor for product in self.products for factor in product)
        return [*(tree for factor in factors for tree in factor.arguments.values()), *self.offsets]

    @property
    def names(self) -> set[str]:
        return set().union(*map(syntax.names_in, self.trees))


@dataclass(frozen=True)
class Formula:
    """``flexible`` has the arguments of each ``flexible()``. Their straight lines are among the ``terms``."""

    response: str
    transform: str | None
    terms: Terms
    flexible: tuple[tuple[Factor, ...], ...] = ()


def own_intercept(terms: Terms, name: str) -> Product | None:
    """The term ``(1 | name)``, if there is one."""
    for product in terms.products:
        if product[0].kind == SITE and isinstance(x := product[0].arguments["x"], ast.Name) and x.id == name:
            return product
    return None


@functools.lru_cache(maxsize=1024)
def parse_formula(text: str) -> Formula:
    syntax.check_length(text)
    sides = _split(text, "~")
    if len(sides) != 2:
        raise StudyError(f'A formula has one ~, as in "death ~ age + treated". {syntax.excerpt(text)} does not.')
    match syntax.parse_python(sides[0][1]):
        case ast.Name(id=response):
            return Formula(response, None, *_right_side(sides[1][1]))
        case ast.Call(func=ast.Name(id="log" | "sqrt" as transform), args=[ast.Name(id=response)], keywords=[]):
            return Formula(response, transform, *_right_side(sides[1][1]))
        case ast.Call(func=ast.Name(id="Surv")) as call:
            raise StudyError(f"Surv() is not needed. {hints.for_function(call)}")
        case ast.Call(func=ast.Name(id="factor" | "as.factor" | "ordered"), args=[ast.Name(id=response), *_]):
            raise StudyError(f'Write {response} alone on the left, with family = "categorical", "ordinal" or "binary".')
    raise StudyError("The left of a formula is a column x, log(x) or sqrt(x). Compute anything else in [data.columns].")


@functools.lru_cache(maxsize=1024)
def parse_terms(text: str) -> Terms:
    """Terms with no response, as a key of the study may give."""
    terms, flexible = _right_side(text)
    if flexible:
        raise StudyError("flexible() goes only in a model's own formula. Here, write out the terms, as in rcs(x, 4).")
    return terms


def _right_side(text: str) -> tuple[Terms, tuple[tuple[Factor, ...], ...]]:
    syntax.check_length(text)
    if package := re.search(r"\b\w+::(?=\w)", re.sub(QUOTED, "", text)):
        try:
            _right_side(re.sub(r"\b\w+::", "", text))
        except StudyError as error:
            raise StudyError(f"Leave out '{package[0]}'. {error}") from None
        raise StudyError(f"Leave out '{package[0]}', and write the function's name alone.")
    intercept = True
    kept = []
    flexible = []
    for sign, piece in _split(text.strip().removeprefix("~"), "+-"):
        if piece in ("0", "1"):
            intercept = (piece == "1") != (sign == "-")
        elif sign != "-" and (arguments := _flexible_arguments(piece)):
            flexible.append(arguments)
            kept += [("+", factor.text) for factor in arguments]
        else:
            kept.append((sign, piece))
    products = _sum(kept, 0)
    _check_flexible(flexible, products)
    if any(len(product) > 1 and any(factor.kind in ("s", SITE) for factor in product) for product in products):
        raise StudyError(
            "s() and (1 | site) cannot be part of an interaction. For a curve in each group, write s(x, by=g)."
        )
    if any(len(product) > 1 and any(factor.kind == "offset" for factor in product) for product in products):
        raise StudyError(
            "offset() has no coefficient, so it cannot be part of an interaction. Add it on its own, and put any "
            "product inside it, as in offset(a * log(years))."
        )
    offsets = tuple(product[0].arguments["x"] for product in products if product[0].kind == "offset")
    products = [product for product in products if product[0].kind != "offset"]
    if not intercept and not products:
        raise StudyError("The formula has no terms. Write 1 for an intercept alone.")
    return Terms(intercept, tuple(products), offsets), tuple(flexible)


def _flexible_arguments(piece: str) -> tuple[Factor, ...]:
    """Nothing, unless the piece is one call of flexible()."""
    call = re.fullmatch(rf"{FLEXIBLE}\s*\((.*)\)", piece, re.DOTALL)
    if call is None or len(_split(piece, "*:")) > 1:
        return ()
    if not call[1].strip():
        raise StudyError("flexible() needs its variables, as in flexible(treated, age, cd4).")
    factors = []
    for _, text in _split(call[1].strip().removesuffix(","), ","):
        is_one_term = len(_split(text, "+*:|=")) == 1
        if not is_one_term or (factor := _factor(text)).kind not in FLEXIBLE_KINDS:
            raise StudyError(
                f"flexible() takes variables between commas, and finds their curves and interactions itself. "
                f"{syntax.excerpt(text)} is not one: put arithmetic inside I(), and any other term beside flexible()."
            )
        factors.append(factor)
    return tuple(dict.fromkeys(factors))


def _check_flexible(flexible: list[tuple[Factor, ...]], products: list[Product]) -> None:
    arguments = {factor for group in flexible for factor in group}
    if len(arguments) > MOST_FLEXIBLE_ARGUMENTS:
        raise StudyError(
            f"flexible() has {len(arguments)} arguments, and the limit for a model is {MOST_FLEXIBLE_ARGUMENTS}. "
            "Put the others beside it as straight lines, as in flexible(a, x, age) + z1 + z2."
        )
    for factor in arguments:
        if (factor,) not in products:
            raise StudyError(f"flexible() needs the straight line in {factor.text}, so it cannot be removed.")


def _split(text: str, operators: str) -> list[tuple[str, str]]:
    """The pieces between operators outside brackets and quotes, each with the operator before it."""
    pieces, depth, start, sign = [], 0, 0, ""
    for token in re.finditer(rf"{QUOTED}|\*\*|.", text, re.DOTALL):
        depth += (token[0] in ("(", "[")) - (token[0] in (")", "]"))
        if depth < 0:
            break
        if depth == 0 and len(token[0]) == 1 and token[0] in operators:
            pieces.append((sign, text[start : token.start()].strip()))
            start, sign = token.end(), token[0]
    if depth != 0:
        raise StudyError(f"The brackets do not match in {syntax.excerpt(text)}.")
    pieces.append((sign, text[start:].strip()))
    if len(pieces) > 1 and not pieces[0][1] and pieces[1][0] == "-":
        del pieces[0]
    if not all(piece for _, piece in pieces):
        raise StudyError(f"Something is missing beside an operator in {syntax.excerpt(text)}.")
    return pieces


def _too_many_terms() -> StudyError:
    return StudyError(
        f"The formula expands to more than {limits.TERMS} terms, which is the limit. Use fewer interactions."
    )


def _crossed(left: list[Product], right: list[Product]) -> list[Product]:
    # Some of the products may be repeats, so there is room for more than the limit.
    if len(left) * len(right) > 2 * limits.TERMS:
        raise _too_many_terms()
    return [first + second for first in left for second in right]


def _distinct(products: list[Product]) -> list[Product]:
    by_factors: dict[frozenset[Factor], Product] = {}
    for product in products:
        by_factors.setdefault(frozenset(product), tuple(dict.fromkeys(product)))
    if len(by_factors) > limits.TERMS:
        raise _too_many_terms()
    return list(by_factors.values())


def _sum(pieces: list[tuple[str, str]], depth: int) -> list[Product]:
    by_factors: dict[frozenset[Factor], Product] = {}
    for sign, piece in pieces:
        crossed: list[Product] = []
        operands = [_interaction(part, depth) for _, part in _split(piece, "*")]
        _refuse_squares(piece, operands)
        for new in operands:
            crossed = _distinct([*crossed, *new, *_crossed(crossed, new)])
        if sign == "-":
            removed = {frozenset(product) for product in crossed} & set(by_factors)
            if not removed:
                raise StudyError(f"'- {piece}' removes a term that is not there. For a difference, write I(a - b).")
            for factors in removed:
                del by_factors[factors]
        else:
            for product in crossed:
                by_factors.setdefault(frozenset(product), product)
            if len(by_factors) > limits.TERMS:
                raise _too_many_terms()
    return list(by_factors.values())


def _interaction(text: str, depth: int) -> list[Product]:
    products: list[Product] = [()]
    operands = [_operand(part, depth) for _, part in _split(text, ":")]
    _refuse_squares(text, operands)
    for operand in operands:
        products = _distinct(_crossed(products, operand))
    return products


def _refuse_squares(text: str, operands: list[list[Product]]) -> None:
    """In R's algebra x*x is x, and in SAS's it is the square. Only (a + b) * (a + b) has one well-known meaning."""
    first_in: dict[Factor, list[Product]] = {}
    for operand in operands:
        for factor in dict.fromkeys(factor for product in operand for factor in product):
            earlier = first_in.setdefault(factor, operand)
            if earlier is operand or min(len(earlier), len(operand)) > 1:
                continue
            message = f"In {syntax.excerpt(text)}, {factor.text} is crossed with itself, which adds no term."
            if factor.kind in ("", "I"):
                x = ast.unparse(factor.arguments["x"])
                base = f"({x})" if factor.kind == "I" else factor.text
                raise StudyError(f"{message} For its square, write I({base}**2). Otherwise write it once.")
            raise StudyError(f"{message} Write it once.")


def _operand(text: str, depth: int) -> list[Product]:
    if depth > limits.EXPRESSION_DEPTH:
        raise syntax.too_deep()
    if crossed := re.fullmatch(r"\(([^()]+\+[^()]+)\)\s*\^\s*2", text):
        raise StudyError(
            f"For these terms and their interactions in pairs, write ({crossed[1]}) * ({crossed[1]}). "
            f"For the square of their sum, write I(({crossed[1]})**2)."
        )
    if not (text.startswith("(") and text.endswith(")")):
        return [(_factor(text),)]
    halves = _split(text[1:-1], "|")
    if len(halves) == 1:
        return _sum(_split(text[1:-1], "+-"), depth + 1)
    if len(halves) != 2 or halves[0][1] != "1":
        raise StudyError(f"Only random intercepts, as in (1 | site), are supported; {syntax.excerpt(text)} is not.")
    tree = syntax.parse_expression(halves[1][1])
    return [(Factor(f"{SITE} {ast.dump(tree)}", f"(1 | {halves[1][1]})", SITE, {"x": tree}),)]


def _factor(text: str) -> Factor:
    tree = syntax.parse_python(text)
    label = " ".join(text.split())
    if isinstance(tree, ast.Call) and (call := Call.of(tree)).name in TERM_FUNCTIONS:
        arguments = call.bind(*TERM_FUNCTIONS[call.name])
        for argument in arguments.values():
            for item in argument.elts if isinstance(argument, ast.List | ast.Tuple) else [argument]:
                syntax.check_expression(item)
        syntax.check_expression(arguments["x"])
        return Factor(ast.dump(tree), label, call.name, arguments)
    if not isinstance(tree, ast.Name | ast.Call):
        raise StudyError(
            f"In a formula, arithmetic and comparisons go inside I(): write I({label[:60].replace('^', '**')})."
        )
    return Factor(ast.dump(tree), label, "", {"x": syntax.parse_expression(text)})
