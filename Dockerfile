# Any Debian-like base with Python 3.11 and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
# The path, during the build, of a CA bundle for networks that inspect TLS.
ARG PIP_CERT
RUN python3 -m venv /opt/lica
COPY container/requirements.txt /source/
RUN /opt/lica/bin/pip install --no-cache-dir --no-deps -r /source/requirements.txt
COPY LICENSE README.md pyproject.toml setup.cfg /source/
COPY lica_nipype /source/lica_nipype
RUN /opt/lica/bin/pip install --no-cache-dir --no-deps /source \
    && /opt/lica/bin/pip check \
    && chmod -R a+rX /opt/lica

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="lica-nipype" \
      org.opencontainers.image.description="Longitudinal ICA of fMRI, as a BIDS App" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /opt/lica /opt/lica
# The root may be read-only, and the user may have no home folder for Matplotlib's list of fonts.
# /dev/shm can always be written to. Only small files go there.
ENV PATH=/opt/lica/bin:/usr/local/bin:/usr/bin:/bin \
    LANG=C.UTF-8 \
    TMP=/dev/shm \
    MPLCONFIGDIR=/dev/shm/lica-matplotlib
ENTRYPOINT ["/opt/lica/bin/lica-nipype"]
