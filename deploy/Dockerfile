# One image for the scheduler, the workers and the driver. From the root of the repository:
#
#     docker build --file deploy/Dockerfile --tag sae-dist .
FROM python:3.13-slim

COPY pyproject.toml README.md /source/
COPY sae_dist /source/sae_dist
RUN pip install --no-cache-dir "/source[geo,s3]"

# Any user id can run it, as everything that it writes for itself goes under /tmp.
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba OPENBLAS_NUM_THREADS=1
USER 1000:1000
WORKDIR /data
CMD ["sae-dist", "--help"]
