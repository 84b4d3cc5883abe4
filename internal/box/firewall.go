package box

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"sync"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/nlattr"
	"github.com/snoopd/snoopd/internal/quiet"
)

const (
	nftablesMessage = unix.NFNL_SUBSYS_NFTABLES << 8
	inetIngress     = 5 // NF_INET_INGRESS
	headerSize      = 4 // struct nfgenmsg
)

// firewall finds the rules that could tell a frame's MAC from another.
type firewall struct {
	changed chan struct{}
	// nftables is what the chains were last found to be; stale asks to look again.
	nftables chains
	stale    bool
	// What the kernel was last found to have.
	hasNftables, hasEbtables bool

	events *netlink.Conn // nil until the kernel has nftables
	closed bool
}

// chains sums up the base chains of nftables.
type chains struct {
	// layer2 names the first table with one that sees frames before or in the bridge.
	layer2 string
	ip     bool
}

func (f *firewall) open() { f.changed = make(chan struct{}, 1) }

func (f *firewall) name() string {
	f.hasNftables, f.hasEbtables = HasNftables(), hasEbtables()
	if f.subscribe() || f.stale {
		found, err := readChains()
		// EINVAL is the answer of a kernel without nftables.
		if f.stale = err != nil && !errors.Is(err, unix.EINVAL); !f.stale {
			f.nftables = found
		}
	}
	if f.hasEbtables && f.nftables.layer2 == "" {
		return "ebtables"
	}
	return f.nftables.layer2
}

// modulesChanged is a quick look for what no event tells.
func (f *firewall) modulesChanged() bool {
	return f.hasEbtables != hasEbtables() || !f.hasNftables && HasNftables()
}

// mayHaveChanged reports whether reading or following nftables has failed.
func (f *firewall) mayHaveChanged() bool { return f.stale || f.hasNftables && f.events == nil }

// hasEbtables looks for the modules, since asking the old ebtables for a table would create it.
func hasEbtables() bool {
	return quiet.Exists("/sys/module/ebtable_filter") || quiet.Exists("/sys/module/ebtable_nat") || quiet.Exists("/sys/module/ebtable_broute")
}

// subscribe reports whether it has just begun to follow nftables.
func (f *firewall) subscribe() bool {
	if f.events != nil || f.closed || !f.hasNftables {
		return false
	}
	events, err := netlink.Dial(unix.NETLINK_NETFILTER, &netlink.Config{Groups: 1 << (unix.NFNLGRP_NFTABLES - 1)})
	if err != nil {
		return false
	}
	f.events = events
	go f.listen()
	return true
}

func (f *firewall) listen() {
	for {
		messages, err := f.events.Receive()
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return
		}
		matters := err != nil
		for _, message := range messages {
			kind := message.Header.Type &^ nftablesMessage
			matters = matters || kind == unix.NFT_MSG_NEWCHAIN || kind == unix.NFT_MSG_DELCHAIN || kind == unix.NFT_MSG_DELTABLE
		}
		if matters {
			select {
			case f.changed <- struct{}{}:
			default:
			}
		}
	}
}

func (f *firewall) close() error {
	if f.closed = true; f.events == nil {
		return nil
	}
	return f.events.Close()
}

func readChains() (found chains, err error) {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return found, err
	}
	defer conn.Close()
	all, err := conn.Execute(netlink.Message{
		Header: netlink.Header{Type: nftablesMessage | unix.NFT_MSG_GETCHAIN, Flags: netlink.Request | netlink.Dump},
		Data:   make([]byte, headerSize),
	})
	for _, chain := range all {
		table, hook, hooked := parseChain(chain.Data)
		switch {
		case !hooked:
		case chain.Data[0] == unix.NFPROTO_BRIDGE:
			return chains{layer2: "nftables table bridge " + table}, nil
		case chain.Data[0] == unix.NFPROTO_NETDEV:
			return chains{layer2: "nftables table netdev " + table}, nil
		case chain.Data[0] == unix.NFPROTO_INET && hook == inetIngress:
			return chains{layer2: "nftables table inet " + table}, nil
		case hook != unix.NF_INET_LOCAL_OUT:
			found.ip = true
		}
	}
	return found, err
}

func parseChain(message []byte) (table string, hook uint32, hooked bool) {
	chain := nlattr.Value(message).After(headerSize)
	if number := chain.Find(unix.NFTA_CHAIN_HOOK).Find(unix.NFTA_HOOK_HOOKNUM); len(number) == 4 {
		hook, hooked = binary.BigEndian.Uint32(number), true
	}
	return chain.Find(unix.NFTA_CHAIN_TABLE).Text(), hook, hooked
}

// HasNftables tells whether a question about nftables can be put without making the kernel load its module.
func HasNftables() bool {
	return quiet.Exists("/sys/module/nf_tables") || nftablesBuiltIn()
}

var nftablesBuiltIn = sync.OnceValue(func() bool {
	if _, err := os.Stat("/proc/modules"); errors.Is(err, fs.ErrNotExist) {
		return true
	}
	var system unix.Utsname
	_ = unix.Uname(&system)
	builtIn := "/lib/modules/" + unix.ByteSliceToString(system.Release[:]) + "/modules.builtin"
	if found, err := hasLine(builtIn, func(line []byte) bool { return bytes.HasSuffix(line, []byte("/nf_tables.ko")) }); err == nil {
		return found
	}
	// A container has no such list. The symbols tell too, but are slow to read.
	found, err := hasLine("/proc/kallsyms", func(line []byte) bool { return bytes.Contains(line, []byte(" nft_do_chain")) })
	return found || err != nil
})

func hasLine(path string, match func([]byte) bool) (bool, error) {
	file, err := os.Open(path)
	if err != nil {
		return false, err
	}
	defer file.Close()
	lines := bufio.NewScanner(file)
	for lines.Scan() {
		if match(lines.Bytes()) {
			return true, nil
		}
	}
	return false, lines.Err()
}
