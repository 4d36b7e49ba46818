"""The class of every figure. It needs Matplotlib, so ``layout.new_figure`` imports it late."""

import matplotlib.figure
import matplotlib.pyplot as plt


class Figure(matplotlib.figure.Figure):
    """A figure that a notebook shows once, also when it is a cell's last value.

    A notebook shows that value, and then every figure that is still open.
    """

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> None:
        """Close the figure as it is shown, and leave the drawing to the notebook."""
        if "inline" in matplotlib.get_backend():
            plt.close(self)
