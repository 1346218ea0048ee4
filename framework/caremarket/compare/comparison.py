from dataclasses import dataclass, field


@dataclass
class Comparison:
    tables: dict = field(default_factory=dict)


def compare_study(results):
    return Comparison()
