# One image for every role: `docker run IMAGE hushmeter worker`.

# The full image has a compiler, for any dependency with no wheel on this platform.
FROM python:3.11 AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY hushmeter hushmeter
COPY hushmeter_cli hushmeter_cli
COPY producers producers
COPY services services
COPY streams streams
RUN python -m venv /opt/hushmeter && /opt/hushmeter/bin/pip install --no-cache-dir -c constraints.txt .

FROM python:3.11-slim
COPY --from=build /opt/hushmeter /opt/hushmeter
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --create-home hushmeter \
    && install -d -o hushmeter -g hushmeter -m 700 /secrets
ENV PATH=/opt/hushmeter/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /home/hushmeter
CMD ["hushmeter", "--help"]
