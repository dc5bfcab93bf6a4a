# From the top of the checkout: docker build -f deploy/docker/Dockerfile -t wtproxy .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY wtproxy wtproxy
RUN python -m venv /opt/wtproxy && /opt/wtproxy/bin/pip install --no-cache-dir '.[otel]'

FROM python:3.11-slim-bookworm
COPY --from=build /opt/wtproxy /opt/wtproxy
ENV PATH=/opt/wtproxy/bin:$PATH
# ACME's account and certificate. A new volume takes its owner from this directory.
ENV STATE_DIRECTORY=/var/lib/wtproxy
RUN install -d -o 65532 -g 65532 -m 0700 $STATE_DIRECTORY
VOLUME $STATE_DIRECTORY
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 8443/tcp 8443/udp 9901/tcp
ENTRYPOINT ["wtproxy"]
CMD ["run", "/etc/wtproxy/wtproxy.yaml"]
