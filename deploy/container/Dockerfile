# The context is a directory that holds the static binary; `make image` prepares it.
FROM scratch
COPY snoopd /usr/bin/snoopd
COPY LICENSE /usr/share/doc/snoopd/copyright
ENV PATH=/usr/bin
VOLUME /run/snoopd
HEALTHCHECK --interval=30s --timeout=10s CMD ["snoopd", "health"]
ENTRYPOINT ["snoopd"]
CMD ["run"]
