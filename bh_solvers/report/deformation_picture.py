"""The panels of a volume's picture that show how the sample has changed."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from scipy import ndimage

from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.report.drawing import bare

_MOST_PIXELS = 512  # along a slice's side
_EMPTY = 0.15  # of a slice's largest δ. No frame sees the field where there is less, so no arrow is drawn.


def has_deformation(volume: Volume) -> bool:
    return "fitted/deformation_voxels" in volume.file


def draw_deformation(panels: Sequence[Axes], volume: Volume) -> None:
    """The size over time, and on two middle slices where the matter is at the last view."""
    fitted, (sizes, *cuts) = volume.file["fitted"], panels
    labels = "along the axis", "across it"
    for scale, label in zip(fitted["deformation_scale"][()].T, labels, strict=True):
        sizes.plot(fitted["deformation_time"][()], 100 * (scale - 1), ".-", label=label)
    sizes.set(title="The sample's size", xlabel="share of the views taken", ylabel="change (%)")
    sizes.grid()
    sizes.legend()
    field, step = fitted["deformation_voxels"][-1], -(-max(volume.shape) // _MOST_PIXELS)
    for axis, axes in enumerate(cuts):
        middle, within = volume.shape[axis] // 2, [each for each in range(3) if each != axis]
        image = volume.delta[tuple(middle if i == axis else slice(None, None, step) for i in range(3))]
        axes.imshow(image, "gray")
        bare(axes, f"Moves by the last view, to scale, in slice {'zy'[axis]} = {middle}")
        down, across = field[within].take(field.shape[1 + axis] // 2, 1 + axis) / step
        places = np.meshgrid(*map(np.linspace, (0, 0), np.array(image.shape) - 1, down.shape), indexing="ij")
        near = ndimage.maximum_filter(abs(image), 3)[tuple(np.rint(places).astype(int))]
        arrows = (each[near > _EMPTY * abs(image).max()] for each in (*places[::-1], across, down))
        axes.quiver(*arrows, angles="xy", scale_units="xy", scale=1, color="tab:orange", width=0.005)
