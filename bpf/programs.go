package bpf

import (
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/bpfload"
)

// The values of SO_MARK that the programs act on.
const (
	// MarkToStack, on a frame sent through the bridge device, delivers it to
	// the box's own stack and to no port.
	MarkToStack = 0x5d000001
	// MarkKernelOnly, on a frame sent through the bridge device, lets the
	// bridge snoop on it while no port sends it.
	MarkKernelOnly = 0x5d000002
	// MarkDiverted is on the box's own control frames when a packet socket on
	// the bridge device receives them, and on recalled ones.
	MarkDiverted = 0x5d000003

	// MarkTunnel is for the tagged frames that are sent out of a port with Tunnels.
	MarkTunnel = 0x5d000010

	markRecall = 0x5d000004
)

// MaxUnicast is the most listeners that a Rule can send copies to.
const MaxUnicast = 16

// ErrFull tells that the kernel has no room for another entry.
var ErrFull = errors.New("eBPF map is full")

// Programs are the loaded programs with their maps, for any number of bridges.
// The methods are safe for concurrent use. Devices are those of the calling
// thread's network namespace.
type Programs struct {
	programs tcPrograms
	maps     tcMaps
	flagMap  *ebpf.Map

	attacher               attacher
	portHooks, bridgeHooks hookPair
	ids                    []uint32

	mu       sync.Mutex
	ports    map[int]*port
	floods   map[int]floodTable
	copied   map[Key][]netip.Addr // by bridge and group, the sources that have copies of their own
	flags    lookupFlags
	counting bool
	owner    owner
}

// Load loads the programs into the kernel, with no lease and no ports.
//
// It leaves the memlock limit alone: since Linux 5.11 that does not cover eBPF.
func Load() (*Programs, error) {
	object, err := unpackObject()
	if err != nil {
		return nil, fmt.Errorf("read the embedded eBPF programs: %w", err)
	}
	return load(func(objects any) error { return bpfload.Load(object, objects) })
}

// unpackObject returns what bpf2go embeds as _TcBytes, which would take four times the room.
func unpackObject() ([]byte, error) {
	r, err := gzip.NewReader(strings.NewReader(packedObject))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}

func load(assign func(objects any) error) (*Programs, error) {
	var objects struct {
		tcPrograms
		tcMaps
		Flags *ebpf.Map `ebpf:".data.lookups"`
	}
	if err := assign(&objects); err != nil {
		return nil, explainLoad(err)
	}
	p := &Programs{
		programs: objects.tcPrograms,
		maps:     objects.tcMaps,
		flagMap:  objects.Flags,
		attacher: chooseAttacher(),
		ports:    make(map[int]*port),
		floods:   make(map[int]floodTable),
		copied:   make(map[Key][]netip.Addr),
	}
	if err := p.identifyHooks(); err != nil {
		return nil, cmp.Or(err, p.Close())
	}
	return p, nil
}

// explainLoad puts the way out in place of the library's guesses.
func explainLoad(err error) error {
	switch {
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("load eBPF programs: %w (needs CAP_BPF and CAP_NET_ADMIN, and a seccomp profile that allows bpf)", unix.EPERM)
	case errors.Is(err, unix.ENOSYS):
		return fmt.Errorf("load eBPF programs: %w (needs a kernel with CONFIG_BPF_SYSCALL)", unix.ENOSYS)
	default:
		return fmt.Errorf("load eBPF programs: %w (needs Linux 6.1 or later with eBPF for tc)", err)
	}
}

// Close gives up the programs and maps. Programs that are attached stay so, and
// keep flooding.
func (p *Programs) Close() error {
	return cmp.Or(p.Release(), p.programs.Close(), p.maps.Close(), p.flagMap.Close())
}

// IDs returns the kernel's IDs of the programs. Saved, they tell a later
// process which programs are stale.
func (p *Programs) IDs() []uint32 { return slices.Clone(p.ids) }
