# From the root of the checkout: docker build --file deploy/Dockerfile --tag qkdpost .

FROM python:3.11-slim-bookworm AS build
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev
WORKDIR /source
# The dependencies come first, so that a change to the code does not install them again.
# The lock gives the versions that the tests ran with. As a constraint, it installs none of the tools that it names.
COPY pyproject.toml requirements-dev.lock ./
RUN python -c "import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)['project']['dependencies'], sep='\n')" \
        < pyproject.toml > dependencies.txt \
    && python -m venv --without-pip /opt/qkdpost \
    && pip --python /opt/qkdpost/bin/python install --no-cache-dir --constraint requirements-dev.lock \
        --requirement dependencies.txt
COPY . .
RUN pip --python /opt/qkdpost/bin/python install --no-cache-dir --no-deps .

FROM python:3.11-slim-bookworm
# A new volume takes its owner and mode from the folder that it covers.
RUN useradd --uid 10001 --user-group --home-dir /var/lib/qkdpost --shell /usr/sbin/nologin qkdpost \
    && install --directory --owner qkdpost --group qkdpost --mode 700 /var/lib/qkdpost/alice /var/lib/qkdpost/bob
COPY --from=build /opt/qkdpost /opt/qkdpost
WORKDIR /var/lib/qkdpost
COPY --chown=10001:10001 deploy/healthcheck.py deploy/provision.py ./
ENV PATH=/opt/qkdpost/bin:$PATH
USER 10001:10001
CMD ["qkdpost", "--help"]
