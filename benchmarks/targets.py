"""What the benchmarks share."""

PMUS_39 = (2, 6, 9, 10, 13, 14, 17, 19, 20, 22, 23, 25, 29)


def report(name, value, target, unit=""):
    print(f"{name:48}{value:8.2f} {unit:3} (at most {target}: {'met' if value <= target else 'MISSED'})", flush=True)
