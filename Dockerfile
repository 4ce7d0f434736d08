# The compiler stays in the first stage.
FROM python:3.12 AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/zoomsvd && /opt/zoomsvd/bin/pip install --no-cache-dir ".[web,avro,protobuf]"

FROM python:3.12-slim
COPY --from=build /opt/zoomsvd /opt/zoomsvd
# A new volume takes its owner from the folder it covers.
RUN useradd --uid 10001 --create-home zoomsvd && install -d -o zoomsvd -g zoomsvd /data
ENV PATH=/opt/zoomsvd/bin:$PATH
USER 10001
WORKDIR /data
VOLUME /data
ENTRYPOINT ["zoomsvd"]
CMD ["--help"]
