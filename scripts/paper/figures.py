"""What the paper's figures share."""

from contextlib import contextmanager

from matplotlib import pyplot


@contextmanager
def figure(path, rows=1, columns=1, size=(4.4, 3.0)):
    """Yield a grid of axes, and then save it."""
    drawing, axes = pyplot.subplots(rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    yield axes
    drawing.savefig(path, dpi=110)
    pyplot.close(drawing)


def shade(ax, goal):
    ax.axvspan(goal.start - 0.5, goal.stop - 0.5, color="orange", alpha=0.25, linewidth=0)
