"""Reading back what a figure drew."""

import numpy as np


def drawn(ax, label):
    """Return the one artist whose label starts so."""
    (artist,) = [item for item in ax.get_children() if str(item.get_label()).startswith(label)]
    return artist


def points(ax, label):
    artist = drawn(ax, label)
    return np.asarray(artist.get_xydata() if hasattr(artist, "get_xydata") else artist.get_offsets())


def band(ax, label, x):
    """Return the two ends of a shaded band at each x."""
    corners = np.concatenate([path.vertices for path in drawn(ax, label).get_paths()])
    heights = [corners[corners[:, 0] == place, 1] for place in x]
    return np.array([(height.min(), height.max()) for height in heights]).T


def bars(ax):
    """Return the lengths of the bars by name, from the top down."""
    groups = [group.datavalues for group in ax.containers if hasattr(group, "datavalues")]
    return dict(zip([tick.get_text() for tick in ax.get_yticklabels()], np.transpose(groups), strict=True))
