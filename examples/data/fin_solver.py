"""A stand-in for a legacy solver: the temperature at the root of a cooling fin, by finite differences."""

import sys

CELLS = 400


def root_temperature(card):
    step = card["LENGTH"] / CELLS
    loss = 2 * card["CONVECTION"] * step**2 / (card["CONDUCTIVITY"] * card["THICKNESS"])
    # March from the insulated tip with a unit excess temperature, then scale to the heat that enters.
    excess, slope = 1.0, loss / 2
    for _ in range(CELLS):
        excess += slope
        slope += loss * excess
    flux = card["CONDUCTIVITY"] * card["THICKNESS"] * (slope - loss * excess / 2) / step
    return card["AMBIENT"] + excess * card["POWER"] / flux


if __name__ == "__main__":
    with open(sys.argv[1]) as deck:
        card = {name: float(value) for name, value in map(str.split, deck)}
    with open("fin.out", "w") as report:
        print(" FIN ANALYSIS, STEADY STATE", file=report)
        print(" ROOT TEMPERATURE =", f"{root_temperature(card):.12E}".replace("E", "D"), file=report)
