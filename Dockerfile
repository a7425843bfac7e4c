# Any Debian-like base with Python 3.11 or later and its venv module will do.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
ENV PATH=/opt/abslope/bin:$PATH \
    PIP_DISABLE_PIP_VERSION_CHECK=1 \
    PIP_NO_CACHE_DIR=1
WORKDIR /src

# Both secrets are optional. They name a package mirror and its certificates, and end up in no layer.
COPY requirements.lock ./
RUN --mount=type=secret,id=pip_conf,target=/etc/pip.conf \
    --mount=type=secret,id=pip_cert,target=/run/secrets/pip_cert \
    python3 -m venv /opt/abslope \
    && pip install --only-binary=:all: --requirement requirements.lock

COPY pyproject.toml README.md LICENSE ./
COPY engine engine
COPY service service
RUN --mount=type=secret,id=pip_conf,target=/etc/pip.conf \
    --mount=type=secret,id=pip_cert,target=/run/secrets/pip_cert \
    pip install --no-deps . \
    && pip check \
    && pip uninstall --yes pip

RUN abslope models promote demo --store /seed/store --reason "demonstration model of the image" \
    && mkdir /seed/ledger /seed/backup

FROM ${BASE}
COPY --from=build /opt/abslope /opt/abslope
COPY deploy/healthcheck.py /opt/abslope/
# A new named volume on one of these folders starts as a copy of it, with this owner.
COPY --from=build --chown=10001:10001 /seed /var/lib/abslope

# Training writes its caches under /tmp. Serving needs none of them.
ENV PATH=/opt/abslope/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/tmp/numba \
    MPLCONFIGDIR=/tmp/matplotlib \
    ABSLOPE_HOST=0.0.0.0 \
    ABSLOPE_PORT=8000 \
    ABSLOPE_STORE=/var/lib/abslope/store

USER 10001:10001
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=20s CMD ["python3", "/opt/abslope/healthcheck.py"]
STOPSIGNAL SIGTERM
ENTRYPOINT ["abslope"]
CMD ["serve"]
