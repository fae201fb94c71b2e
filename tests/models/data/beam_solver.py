"""A small solver in the manner of old Fortran: a cantilever's tip deflection, by Simpson's rule."""

import sys


def main(deck):
    with open(deck) as file:
        cards = dict(line.replace(" ", "").strip().split("=") for line in file if "=" in line)
    load, length = float(cards["LOAD"]), float(cards["LENGTH"])
    if length <= 0:
        print(" READING DECK")
        print(" *** FATAL: NEGATIVE LENGTH", file=sys.stderr)
        sys.exit(3)
    deflection = length / 6 * (load * length**2 + 4 * load * (length / 2) ** 2)
    report = f" DEFLECTION = {deflection:24.16E}\n MOMENT     = {load * length:24.16E}\n"
    report = report.replace("E+", "D+").replace("E-", "D-")
    print(report)
    with open("beam.out", "w") as file:
        file.write(report)


if __name__ == "__main__":
    main(sys.argv[1])
