# The BIDS app. docs/container.md has the commands.
# BASE needs Python 3.11 or later with venv, or else must be a Debian that offers it.
ARG BASE=debian:bookworm-slim
FROM ${BASE}

RUN if ! python3 -c 'import ensurepip' 2>/dev/null; then \
        apt-get update \
        && DEBIAN_FRONTEND=noninteractive \
            apt-get install -y --no-install-recommends ca-certificates python3-venv \
        && rm -rf /var/lib/apt/lists/*; \
    fi

COPY . /usr/src/nipype-reml
RUN python3 -m venv /opt/nipype-reml \
    && /opt/nipype-reml/bin/pip install --no-cache-dir \
        --constraint /usr/src/nipype-reml/constraints.txt '/usr/src/nipype-reml[bids]' \
    && rm -rf /usr/src/nipype-reml

# Nipype would otherwise ask the network for its newest version.
ENV PATH=/opt/nipype-reml/bin:/usr/local/bin:/usr/bin:/bin \
    LANG=C.UTF-8 \
    NIPYPE_NO_ET=1

# Intermediates go here without --work-dir. A volume stays writable under a read-only root.
VOLUME /tmp
WORKDIR /tmp
ENTRYPOINT ["remlfit-bids"]
CMD ["--help"]
