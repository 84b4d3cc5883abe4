package traffic

import (
	"context"
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/bpfload"
	"github.com/snoopd/snoopd/pkg/ports"
)

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-14 -strip ../../scripts/strip-bpf -target bpfel,bpfeb -output-stem objects census c/census.c -- -Wall -Wextra -Werror -nostdinc -fno-strict-aliasing -I../../bpf/c

// Stream is what one sender sends to one group, as it crosses a device.
type Stream struct {
	Device        int
	Tag           ports.Tag
	Group, Source netip.Addr
}

// Tally is an amount of traffic. Bytes are those of the Ethernet frames, without tag or checksum.
type Tally struct{ Packets, Bytes uint64 }

// Census is the multicast that the devices of the network namespace received and sent in a short time.
type Census struct {
	Span           time.Duration
	Received, Sent map[Stream]Tally
	// Partial tells that there were more streams than could be counted.
	Partial bool
}

// TakeCensus counts for some time. It attaches nothing to any device, and leaves nothing behind if the process is killed.
func TakeCensus(ctx context.Context, span time.Duration) (*Census, error) {
	var objects censusObjects
	// The small build's loader assigns no variables, and none is needed.
	wanted := struct {
		*censusPrograms
		*censusMaps
	}{&objects.censusPrograms, &objects.censusMaps}
	if err := bpfload.Load(_CensusBytes, &wanted); err != nil {
		return nil, fmt.Errorf("load the program that counts traffic: %w", err)
	}
	defer objects.Close()
	span, err := objects.count(ctx, span)
	if err != nil {
		return nil, fmt.Errorf("count traffic: %w", err)
	}
	c := &Census{Span: span, Received: map[Stream]Tally{}, Sent: map[Stream]Tally{}}
	var (
		key    censusStream
		perCPU []censusTally
	)
	entries := objects.Streams.Iterate()
	for entries.Next(&key, &perCPU) {
		var sum Tally
		for _, tally := range perCPU {
			sum = Tally{sum.Packets + tally.Packets, sum.Bytes + tally.Bytes}
		}
		if key.has(censusWhereWHERE_LEAVING) {
			c.Sent[key.stream()] = sum
		} else {
			c.Received[key.stream()] = sum
		}
	}
	if err := entries.Err(); err != nil {
		return nil, fmt.Errorf("read the traffic counts: %w", err)
	}
	c.Partial = len(c.Sent)+len(c.Received) >= int(objects.Streams.MaxEntries())
	return c, nil
}

// count runs the program on a packet socket, and returns for how long.
func (o *censusObjects) count(ctx context.Context, span time.Duration) (time.Duration, error) {
	// With no protocol yet, the socket gets no frame before it has its filter.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ATTACH_BPF, o.SnoopdCensus.FD()); err != nil {
		return 0, err
	}
	if err := unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})}); err != nil {
		return 0, err
	}
	began := time.Now()
	select {
	case <-time.After(span):
		return time.Since(began), nil
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

func (k *censusStream) has(flag censusWhere) bool { return k.Where&uint64(flag) != 0 }

func (k *censusStream) stream() Stream {
	const vlanMask = 0xfff
	s := Stream{
		Device: int(k.Where >> censusWhereWHERE_DEVICE_SHIFT),
		Tag:    ports.Tag{Protocol: uint16(k.Where >> censusWhereWHERE_PROTOCOL_SHIFT), VLAN: uint16(k.Where & vlanMask)},
		Group:  netip.AddrFrom16(k.Group), Source: netip.AddrFrom16(k.Source),
	}
	if !k.has(censusWhereWHERE_IPV6) {
		s.Group, s.Source = netip.AddrFrom4([4]byte(k.Group[:])), netip.AddrFrom4([4]byte(k.Source[:]))
	}
	return s
}
