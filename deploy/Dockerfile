# From the top of the repository: docker build -f deploy/Dockerfile -t fecstream .
FROM python:3.11-slim-bookworm AS build
COPY pyproject.toml README.md LICENSE /source/
COPY client /source/client
COPY codecs /source/codecs
COPY proto /source/proto
COPY server /source/server
RUN python -m venv /opt/fecstream && /opt/fecstream/bin/pip install --no-cache-dir /source

FROM python:3.11-slim-bookworm
COPY --from=build /opt/fecstream /opt/fecstream
# On another kind of processor than the build's, kernels are compiled again at start. A volume here
# makes the next start quick, but the server needs nothing writable.
RUN install -d -o 10001 -g 10001 /var/cache/fecstream
# The server refuses to start on this address until it is given TLS or FECSTREAM_INSECURE=true.
ENV PATH=/opt/fecstream/bin:$PATH \
    FECSTREAM_CACHE_DIR=/var/cache/fecstream \
    FECSTREAM_LISTEN=0.0.0.0:50051 \
    FECSTREAM_METRICS=0.0.0.0:9464 \
    FECSTREAM_HEALTH=0.0.0.0:50052 \
    FECSTREAM_INSECURE_MONITORING=true
USER 10001:10001
RUN fecstream warm
EXPOSE 50051 50052 9464
HEALTHCHECK --interval=30s --timeout=10s --start-period=2m \
    CMD ["python", "-m", "fecstream_server.probe", "127.0.0.1:50052"]
ENTRYPOINT ["fecstream"]
CMD ["serve"]
