"""The last solutions of a few structures, from which a problem that was built anew starts."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import replace

from cvxpy_tv.conic.form import ScaledForm
from cvxpy_tv.conic.sample import Sample
from cvxpy_tv.conic.scaling import Scaling

# At most this many structures are kept, in about this many bytes.
MOST_STRUCTURES, MOST_BYTES = 8, 2**28


def structure(form: ScaledForm) -> Hashable:
    """Return what two forms share if a point of one is a point of the other."""
    blocks = form.layout.blocks
    patterns = [(k, hash(own.i.tobytes() + own.j.tobytes())) for k, own in blocks.patterns.items()]
    curved = [(cone.name, cone.count, cone.width, cone.fingerprint) for cone in blocks.curved]
    sizes = form.m, form.dual_reading, blocks.free, blocks.nonneg, blocks.soc, blocks.psd
    return *sizes, blocks.rotated, tuple(form.layout.sparse), tuple(patterns), tuple(curved)


def as_guess(sample: Sample | None, form: ScaledForm) -> Sample | None:
    """Return the solution of another problem as a point of this form, if it has that structure."""
    if not (sample and sample.is_start and sample.form) or sample.form.face:
        return None
    return (
        sample.moved(sample.form.scaling, form)
        if structure(sample.form) == structure(form)
        else None
    )


class RecentSolutions:
    """One solution for each structure, with its scaling and nothing else of its problem.

    The one that was unused the longest is dropped first.
    """

    def __init__(self) -> None:
        self._solutions: OrderedDict[Hashable, tuple[Sample, Scaling, int]] = OrderedDict()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._solutions)

    def get(self, form: ScaledForm) -> Sample | None:
        """Return the last solution of the form's structure, as a point of this form."""
        found = self._solutions.get(structure(form))
        return found[0].moved(found[1], form) if found else None

    def put(self, sample: Sample) -> None:
        form = sample.form
        if not sample.is_start or form is None or form.face:
            return
        assert sample.point is not None
        size = sample.point.nbytes + 2 * form.scaling.columns.nbytes
        with self._lock:
            kept, key = self._solutions, structure(form)
            kept[key] = replace(sample, form=None, theta=None), form.scaling, size
            kept.move_to_end(key)
            while len(kept) > MOST_STRUCTURES or sum(one[2] for one in kept.values()) > MOST_BYTES:
                kept.popitem(last=False)

    def clear(self) -> None:
        with self._lock:
            self._solutions.clear()


RECENT = RecentSolutions()
