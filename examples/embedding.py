"""The max-cut embedding of a graph whose weights drift, as an animation: embedding.gif."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import PillowWriter

import cvxpy_tv as tv

n = 10
W0, W1 = (M + M.T for M in np.triu(np.random.default_rng(13).random((2, n, n)), 1))
t = cp.Parameter()
X = cp.Variable((n, n), PSD=True, name="X")
weights = (1 - t) * W0 + t * W1
problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(weights, 1 - X)) / 4), [cp.diag(X) == 1])

path = tv.track(problem, t, (0, 1), t_eval=np.linspace(0, 1, 31))
print(path)
animation = path.animate()
plt.savefig("embedding.png")


class OnePalette(PillowWriter):
    """A writer that gives all frames one palette, so that a GIF stores only what changes."""

    def finish(self):
        frames = [frame.convert("RGB") for frame in self._frames]
        palette = frames[0].quantize()
        self._frames = [frame.quantize(palette=palette, dither=0) for frame in frames]
        super().finish()


# animation.save("embedding.gif") is enough; this writer only makes the file smaller.
animation.save("embedding.gif", OnePalette(fps=6), dpi=80)
