# From the repository's root: docker build -f deploy/image/Dockerfile -t adalloc:0.2.0 .

FROM python:3.11-slim-bookworm AS base
# Numba's cache holds machine code for one kind of processor, so the builder's own will not do.
ARG CPU=generic
ENV PATH=/opt/adalloc/bin:$PATH \
    NUMBA_CPU_NAME=$CPU \
    NUMBA_CPU_FEATURES=""

FROM base AS installed
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY adalloc adalloc
RUN python -m venv /opt/adalloc \
    && pip install --no-cache-dir -c constraints.txt ".[api,console,fast,reports,schemas]"

# The demo's servers are needed only to fill the cache, and stay behind in this stage.
FROM installed AS warmed
COPY examples examples
COPY deploy/image/warm-cache.sh ./
RUN pip install --no-cache-dir -c constraints.txt ".[local]" \
    && NUMBA_CACHE_DIR=/opt/adalloc/numba ./warm-cache.sh examples

FROM base
COPY --from=installed /opt/adalloc /opt/adalloc
COPY --from=warmed /opt/adalloc/numba /opt/adalloc/numba
COPY deploy/image/entrypoint.sh /opt/adalloc/entrypoint.sh
RUN useradd --uid 10001 --no-create-home --home-dir /tmp adalloc \
    && install -d -o 10001 -g 10001 /facts
USER 10001:10001
WORKDIR /tmp
ENV NUMBA_CACHE_DIR=/tmp/numba \
    ADALLOC_HTTP_ADDRESS=0.0.0.0:9464 \
    ADALLOC_LOG_FORMAT=json
EXPOSE 9464 8080
# Not /readyz: a worker that waits for campaigns or for a repair is sound.
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1:9464'); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["/opt/adalloc/entrypoint.sh"]
CMD ["serve"]
