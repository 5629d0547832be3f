"""The codeword of one code-block of JPEG 2000: annexes C and D of ITU-T T.800, without any mode switch."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

# Table C.2: Qe, and the next state after the more and after the less probable decision.
# fmt: off
STATES = [
    (0x5601, 1, 1), (0x3401, 2, 6), (0x1801, 3, 9), (0x0AC1, 4, 12), (0x0521, 5, 29), (0x0221, 38, 33),
    (0x5601, 7, 6), (0x5401, 8, 14), (0x4801, 9, 14), (0x3801, 10, 14), (0x3001, 11, 17), (0x2401, 12, 18),
    (0x1C01, 13, 20), (0x1601, 29, 21), (0x5601, 15, 14), (0x5401, 16, 14), (0x5101, 17, 15), (0x4801, 18, 16),
    (0x3801, 19, 17), (0x3401, 20, 18), (0x3001, 21, 19), (0x2801, 22, 19), (0x2401, 23, 20), (0x2201, 24, 21),
    (0x1C01, 25, 22), (0x1801, 26, 23), (0x1601, 27, 24), (0x1401, 28, 25), (0x1201, 29, 26), (0x1101, 30, 27),
    (0x0AC1, 31, 28), (0x09C1, 32, 29), (0x08A1, 33, 30), (0x0521, 34, 31), (0x0441, 35, 32), (0x02A1, 36, 33),
    (0x0221, 37, 34), (0x0141, 38, 35), (0x0111, 39, 36), (0x0085, 40, 37), (0x0049, 41, 38), (0x0025, 42, 39),
    (0x0015, 43, 40), (0x0009, 44, 41), (0x0005, 45, 42), (0x0001, 45, 43), (0x5601, 46, 46),
]
# fmt: on
SWITCHING_STATES = (0, 6, 14)
SIGN, REFINEMENT, RUN, UNIFORM = 9, 14, 17, 18  # the first contexts of their kinds
LL, HL, LH, HH = range(4)
BESIDE, ABOVE_OR_BELOW, DIAGONAL = 1, 3, 9  # what a significant neighbour adds to a coefficient's neighbourhood


class Interval(NamedTuple):
    """The coder's interval at some moment, in units of the byte that was then B. That byte has the index `place`."""

    place: int
    low: Fraction
    high: Fraction


class MqEncoder:
    """Annex C. `output` starts with the byte before the codeword, and ends with B."""

    def __init__(self) -> None:
        self.states = [4, *[0] * 16, 3, 46]
        self.likely = [0] * 19
        self.width = 0x8000  # A
        self.low = 0  # C
        self.countdown = 12  # CT
        self.output = bytearray(1)

    def encode(self, context: int, decision: int) -> None:
        """One decision."""
        state = self.states[context]
        estimate, after_likely, after_unlikely = STATES[state]
        is_likely = decision == self.likely[context]
        self.width -= estimate
        if is_likely == (self.width >= estimate):
            self.low += estimate
        else:
            self.width = estimate
        if self.width >= 0x8000:
            return
        self.states[context] = after_likely if is_likely else after_unlikely
        if not is_likely and state in SWITCHING_STATES:
            self.likely[context] ^= 1
        while self.width < 0x8000:
            self.width <<= 1
            self.low <<= 1
            self.countdown -= 1
            if self.countdown == 0:
                self.put_byte()

    def put_byte(self) -> None:
        """BYTEOUT."""
        if self.output[-1] != 0xFF:
            carry, self.low = divmod(self.low, 2**27)
            self.output[-1] += carry
        self.countdown = 7 if self.output[-1] == 0xFF else 8
        byte, self.low = divmod(self.low, 2 ** (27 - self.countdown))
        self.output.append(byte)

    def drain(self, count: int) -> None:
        """Shift so many bytes out of C."""
        for _ in range(count):
            self.low <<= self.countdown
            self.put_byte()

    def flushed(self) -> bytes:
        """The codeword with ending 0."""
        ones = self.low | 0xFFFF
        self.low = ones if ones < self.low + self.width else ones - 0x8000
        self.drain(2)
        return bytes(self.output[1:]).removesuffix(b"\xff")

    def interval(self) -> Interval:
        """As it is now."""
        unit = Fraction(2**self.countdown, 2**27)
        low = self.output[-1] + self.low * unit
        return Interval(len(self.output) - 1, low, low + self.width * unit)

    def truncated(self, interval: Interval) -> bytes:
        """The codeword with ending 1, for an interval that the coder had before."""
        self.drain(5)
        end = interval.place
        value = Fraction(0)  # of the bytes from that B up to `end`
        weight = Fraction(1)  # of the byte at `end`
        ones = Fraction(256)  # what endless ones from `end` on fall just short of
        while end < len(self.output) and not interval.low < value + ones <= interval.high:
            value += self.output[end] * weight
            ones = weight
            weight /= 128 if self.output[end] == 0xFF else 256
            end += 1
        codeword = bytes(self.output[1:end]).removesuffix(b"\xff")
        while codeword.endswith(b"\xff\x7f"):
            codeword = codeword[:-2]
        return codeword


def significance_context(orientation: int, neighbourhood: int) -> int:
    """Table D.1."""
    diagonal = neighbourhood // DIAGONAL
    vertical, horizontal = divmod(neighbourhood % DIAGONAL, ABOVE_OR_BELOW)
    if orientation == HH:
        straight = horizontal + vertical
        if diagonal >= 3:
            return 8
        return 6 + min(straight, 1) if diagonal == 2 else 3 * diagonal + min(straight, 2)
    if orientation == HL:
        horizontal, vertical = vertical, horizontal
    if horizontal == 2:
        return 8
    if horizontal == 1:
        return 7 if vertical else 5 + min(diagonal, 1)
    return 2 + vertical if vertical else min(diagonal, 2)


SIGNIFICANCE_CONTEXTS = [[significance_context(kind, around) for around in range(45)] for kind in (LL, HL, LH, HH)]


class PassEncoder:
    """Annex D. A *place* is a coefficient's index in the code-block, with a margin of one all around."""

    def __init__(self, coefficients: np.ndarray, orientation: int) -> None:
        height, width = coefficients.shape
        padded = np.pad(coefficients, 1).ravel()
        self.coder = MqEncoder()
        self.contexts = SIGNIFICANCE_CONTEXTS[orientation]
        self.stride = width + 2
        self.values = padded.tolist()
        self.magnitudes = np.abs(padded).tolist()
        self.signs = [0] * len(padded)  # 1 or -1, once it is significant
        self.neighbourhoods = [0] * len(padded)
        self.coded_in = [-1] * len(padded)  # the last bit plane in which its significance was propagated
        self.columns = [
            [row * self.stride + column for row in range(top, min(top + 4, height + 1))]
            for top in range(1, height + 1, 4)
            for column in range(1, width + 1)
        ]
        self.places = [place for column in self.columns for place in column]

    def code_sign(self, place: int) -> None:
        """Tables D.2 and D.3. The coefficient becomes significant."""
        horizontal = max(min(self.signs[place - 1] + self.signs[place + 1], 1), -1)
        vertical = max(min(self.signs[place - self.stride] + self.signs[place + self.stride], 1), -1)
        pattern = 3 * horizontal + vertical
        is_negative = self.values[place] < 0
        self.coder.encode(SIGN + abs(pattern), is_negative ^ (pattern < 0))
        self.signs[place] = -1 if is_negative else 1
        for side in (-1, 1):
            self.neighbourhoods[place + side] += BESIDE
            self.neighbourhoods[place + side * self.stride] += ABOVE_OR_BELOW
            self.neighbourhoods[place + side - self.stride] += DIAGONAL
            self.neighbourhoods[place + side + self.stride] += DIAGONAL

    def code_significance(self, place: int, plane: int) -> None:
        """Whether a coefficient becomes significant in this bit plane, and then its sign."""
        bit = self.magnitudes[place] >> plane
        self.coder.encode(self.contexts[self.neighbourhoods[place]], bit)
        if bit:
            self.code_sign(place)

    def propagate(self, plane: int) -> None:
        """D.3.1."""
        for place in self.places:
            if self.neighbourhoods[place] and not self.signs[place]:
                self.code_significance(place, plane)
                self.coded_in[place] = plane

    def refine(self, plane: int) -> None:
        """D.3.3."""
        for place in self.places:
            earlier, bit = divmod(self.magnitudes[place] >> plane, 2)
            if earlier:
                self.coder.encode(REFINEMENT + (2 if earlier > 1 else min(self.neighbourhoods[place], 1)), bit)

    def clean_up(self, plane: int) -> None:
        """D.3.4."""
        for column in self.columns:
            left = [place for place in column if not self.signs[place] and self.coded_in[place] != plane]
            if len(left) == 4 and not any(self.neighbourhoods[place] for place in left):
                first = next((row for row, place in enumerate(left) if self.magnitudes[place] >> plane), None)
                self.coder.encode(RUN, first is not None)
                if first is None:
                    continue
                self.coder.encode(UNIFORM, first >> 1)
                self.coder.encode(UNIFORM, first & 1)
                self.code_sign(left[first])
                left = left[first + 1 :]
            for place in left:
                self.code_significance(place, plane)

    def passes(self, plane_count: int) -> Iterator[None]:
        """Code one more pass at each step."""
        self.clean_up(plane_count - 1)
        yield
        for plane in reversed(range(plane_count - 1)):
            for code in (self.propagate, self.refine, self.clean_up):
                code(plane)
                yield


def bit_planes(coefficients: np.ndarray) -> int:
    """The number that a code-block needs."""
    return int(np.abs(coefficients).max()).bit_length()


def codeword(coefficients: np.ndarray, orientation: int, most_passes: int, ending: int) -> bytes:
    """Of the first passes of a code-block."""
    plane_count = bit_planes(coefficients)
    if plane_count == 0 or most_passes == 0:
        return b""
    encoder = PassEncoder(coefficients, orientation)
    passes = encoder.passes(plane_count)
    for _ in zip(range(most_passes), passes):
        pass
    if ending == 0:
        return encoder.coder.flushed()
    interval = encoder.coder.interval()
    for _ in passes:
        pass
    return encoder.coder.truncated(interval)
