"""What the families share when they are fitted by NUTS."""

from jsetclass.models.families._interface import Inference, Training
from jsetclass.models.montecarlo import Problems, Run, sample_classes


def draw(problems: Problems, training: Training, inference: Inference) -> Run:
    runs_each = len(training.y) if inference.loo == "refit" else 1
    return sample_classes(
        problems,
        inference.sampler(problems.default_warmup),
        len(training.counts),
        runs_each,
        inference.progress,
        training.across_hosts,
    )
