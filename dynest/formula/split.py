"""Pull apart what depends on the draw and what depends on the state.

`exp(index + shock)` becomes `exp(index) * exp(shock)`. Each factor is then computed once, and
the loop over states and draws keeps only cheap arithmetic.
"""

from dynest.formula.expr import ONE, ZERO, Expr, apply, node, ordered, rewrite, total, variable


def hoist(roots: list[Expr], draws: frozenset[str]) -> tuple[dict[str, Expr], list[Expr]]:
    """Name the largest parts that use no draw, and rewrite the roots in terms of those names."""
    parts: dict[str, Expr] = {}
    new: dict[Expr, Expr] = {}
    for expr in ordered(roots, lambda expr: draws.isdisjoint(expr.variables)):
        if not expr.args:
            new[expr] = expr
        elif draws.isdisjoint(expr.variables):
            parts[name := f"hoisted:{len(parts)}"] = expr
            new[expr] = variable(name)
        else:
            new[expr] = node(expr.op, tuple(new[arg] for arg in expr.args))
    return parts, [new[root] for root in roots]


class Splitter:
    def __init__(self, draws: frozenset[str], scalars: frozenset[str]) -> None:
        self.draws = draws
        self._not_state = draws | scalars

    def of_draw(self, expr: Expr) -> bool:
        """Whether it is the same in every state."""
        return expr.variables <= self._not_state

    def of_state(self, expr: Expr) -> bool:
        """Whether it is the same at every draw."""
        return self.draws.isdisjoint(expr.variables)

    def mixed(self, expr: Expr) -> bool:
        return not self.of_draw(expr) and not self.of_state(expr)

    def split(self, root: Expr) -> Expr:
        return rewrite(root, self._regroup, self.draws)

    def _regroup(self, original: Expr, args: list[Expr]) -> Expr:
        expr = apply(original.op, *args) if args else original
        if not self.mixed(expr):
            return expr
        if expr.op in ("add", "sub", "neg"):
            return total(self._terms(expr))
        if expr.op == "mul":
            state, draw, rest = self._factors(expr)
            return state * draw * rest
        if expr.op == "exp":
            state, draw, rest = (apply("exp", term) for term in self._terms(expr.args[0]))
            return state * draw * rest
        return expr

    def _terms(self, root: Expr) -> tuple[Expr, Expr, Expr]:
        """A sum's parts: of the state, of the draw, and of both."""
        parts: dict[Expr, tuple[Expr, ...]] = {}
        for expr in ordered([root], lambda expr: not self._opens(expr)):
            if not self._opens(expr):
                parts[expr] = self._sorted(expr, ZERO)
            elif expr.op == "mul":
                factor, inner = sorted(expr.args, key=self.mixed)
                parts[expr] = tuple(factor * part for part in parts[inner])
            else:
                sides = zip(*(parts[arg] for arg in expr.args), strict=True)
                parts[expr] = tuple(apply(expr.op, *side) for side in sides)
        state, draw, rest = parts[root]
        return state, draw, rest

    def _opens(self, expr: Expr) -> bool:
        if not self.mixed(expr):
            return False
        if expr.op == "mul":
            return any(self.of_draw(arg) and self.of_state(arg) for arg in expr.args)
        return expr.op in ("add", "sub", "neg")

    def _factors(self, root: Expr) -> tuple[Expr, Expr, Expr]:
        def closed(expr: Expr) -> bool:
            return expr.op != "mul" or not self.mixed(expr)

        parts: dict[Expr, tuple[Expr, ...]] = {}
        for expr in ordered([root], closed):
            if closed(expr):
                parts[expr] = self._sorted(expr, ONE)
            else:
                left, right = (parts[arg] for arg in expr.args)
                parts[expr] = tuple(a * b for a, b in zip(left, right, strict=True))
        state, draw, rest = parts[root]
        return state, draw, rest

    def _sorted(self, expr: Expr, neutral: Expr) -> tuple[Expr, Expr, Expr]:
        if self.of_state(expr):
            return expr, neutral, neutral
        return (neutral, expr, neutral) if self.of_draw(expr) else (neutral, neutral, expr)
