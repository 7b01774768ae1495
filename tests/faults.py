"""Faults to patch into the shipped randomizer."""

from shuffle_fl._core import randomizer
from shuffle_fl._core.shuffle import Reports


def use_a_quarter_of_gamma(monkeypatch):
    shipped = randomizer.randomize

    def faulty(values, *, gamma, **others):
        return shipped(values, gamma=gamma / 4, **others)

    monkeypatch.setattr(randomizer, "randomize", faulty)


def never_draw(monkeypatch, *, level, k):
    def faulty(number, cells, coins):
        coordinates, others = divmod(coins.below(cells // (k + 1) * k, number), k)
        return Reports(0, coordinates * (k + 1) + others + (others >= level), counted=False)

    monkeypatch.setattr(randomizer, "_random_reports", faulty)
