"""Polynomials over GF(2), as integers whose bit i is the coefficient of x^i."""

from dataclasses import dataclass
from functools import cache


def degree(a: int) -> int:
    return a.bit_length() - 1


def exponents(a: int) -> list[int]:
    return [i for i in range(a.bit_length()) if a >> i & 1]


def product(a: int, b: int) -> int:
    total = 0
    for i in exponents(a):
        total ^= b << i
    return total


def divide(a: int, b: int) -> tuple[int, int]:
    """Return the quotient and the remainder."""
    quotient = 0
    while (shift := a.bit_length() - b.bit_length()) >= 0:
        quotient |= 1 << shift
        a ^= b << shift
    return quotient, a


def gcd(a: int, b: int) -> int:
    while b:
        a, b = b, divide(a, b)[1]
    return a


@cache
def cyclotomic(length: int) -> int:
    """Return the polynomial whose roots are the elements of this odd order."""
    rest = 1 << length | 1
    for divisor in range(1, length):
        if length % divisor == 0:
            rest = divide(rest, cyclotomic(divisor))[0]
    return rest


def doubling_orbit(start: int, length: int) -> set[int]:
    return {start * pow(2, j, length) % length for j in range(length)}


def factors(modulus: int, length: int) -> list[int]:
    """Return the irreducible factors, least first, of a divisor of x^length + 1."""
    # Each orbit's polynomial is its own square, so it is 0 or 1 modulo every factor, and together
    # they tell all the factors apart.
    parts = {modulus}
    for splitter in {sum(1 << i for i in doubling_orbit(s, length)) for s in range(length)}:
        parts = {gcd(part, splitter ^ value) for part in parts for value in (0, 1)} - {1}
    return sorted(parts)


@dataclass(frozen=True)
class Ring:
    """Arithmetic modulo a polynomial whose irreducible factors differ, and have degrees that
    divide `order`. With one factor it is a field."""

    modulus: int
    order: int

    def reduce(self, a: int) -> int:
        return divide(a, self.modulus)[1]

    def multiply(self, a: int, b: int) -> int:
        return self.reduce(product(a, b))

    def power(self, a: int, exponent: int) -> int:
        result = 1
        for digit in f"{exponent:b}":
            result = self.multiply(result, result)
            if digit == "1":
                result = self.multiply(a, result)
        return result

    def inverse(self, a: int) -> int:
        """Invert an element that shares no factor with the modulus."""
        return self.power(a, 2**self.order - 2)

    def evaluate(self, a: int, point: int) -> int:
        value = 0
        for digit in f"{a:b}":
            value = self.multiply(value, point) ^ int(digit)
        return value
