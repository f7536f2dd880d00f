"""The peers' side of the benchmark. Each function runs in its own environment, and saves to peer.npy."""

import sys

import numpy as np


def ducc(threads: str, keep: str = "") -> None:
    from ducc0.wgridder import dirty2vis

    given, cell = np.load("dense.npz"), np.radians(3 / 3600)
    # ducc's first axis runs east, and its phase has the other sign.
    visibilities = dirty2vis(
        uvw=given["uvw"] * [1, -1, 1],
        freq=given["freq"],
        dirty=given["image"].T,
        pixsize_x=cell,
        pixsize_y=cell,
        epsilon=1e-4,
        do_wgridding=True,
        divide_by_n=False,
        nthreads=int(threads),
    )
    if keep:
        np.save("peer.npy", visibilities)


def africanus(keep: str = "") -> None:
    from africanus.dft import im_to_vis

    given = np.load("slice.npz")
    visibilities = im_to_vis(given["flux"], given["uvw"], given["lm"], given["freq"], convention="casa")
    if keep:
        np.save("peer.npy", visibilities)


def quartical_gains() -> None:
    import zarr

    group = zarr.open_group("gains.qc/G", mode="r")
    names = sorted(group.group_keys(), key=lambda name: int(name.rpartition("_")[2]))
    np.save("peer.npy", np.concatenate([group[name]["gains"][:] for name in names]))


globals()[sys.argv[1]](*sys.argv[2:])
