"""A-projection in the image domain.

The model is transformed once, onto a uv grid for each w-plane. The patch of that grid around a sample, transformed
back, is a small set of equivalent directions with complex fluxes. Near that patch they give the same visibilities as
the whole image under any beam whose aperture fits the patch, so the direct engine's sum finishes the job.
"""
