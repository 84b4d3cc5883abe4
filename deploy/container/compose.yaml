# Build the image with `make image ENGINE=docker`, name your bridge below, then: docker-compose up -d
services:
  snoopd:
    image: snoopd
    pull_policy: never
    container_name: snoopd
    command: [run, br0]
    restart: unless-stopped
    network_mode: host
    read_only: true
    cap_drop: [ALL]
    # From Docker 23 on, make the first one BPF, which grants far less. 20.10 does not know it.
    cap_add: [SYS_ADMIN, NET_ADMIN, NET_RAW]
    security_opt: [no-new-privileges]
    volumes:
      # After a crash, this holds what the next run must restore. It is the
      # host's own /run, so that it is emptied when the bridges are: at boot.
      - /run/snoopd:/run/snoopd
