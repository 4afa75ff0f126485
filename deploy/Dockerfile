# From the project's folder: docker build -f deploy/Dockerfile -t regime-stream .
FROM python:3.11-slim AS build
COPY pyproject.toml README.md /source/
COPY regime_stream /source/regime_stream
COPY connectors /source/connectors
RUN python -m venv /opt/regime-stream \
    && /opt/regime-stream/bin/pip install --no-cache-dir "/source[kafka]"

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --create-home --home-dir /var/lib/regime-stream regime-stream
COPY --from=build /opt/regime-stream /opt/regime-stream
# Compiled code goes with the state, so that a restart needn't compile and the rest can be read-only.
ENV PATH=/opt/regime-stream/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/regime-stream/compiled \
    OPENBLAS_NUM_THREADS=1
# A number, since Kubernetes can't tell from a name that it isn't root.
USER 10001:10001
WORKDIR /var/lib/regime-stream
ENTRYPOINT ["regime-stream"]
CMD ["--help"]
