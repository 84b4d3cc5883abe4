package daemon

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sort"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/pkg/mdb"
	"github.com/snoopd/snoopd/pkg/wire"
)

const (
	stateVersion = 1
	maxStateSize = 64 << 20
)

// state is what a later snoopd needs to restore a bridge after a crash. It is
// saved before each change that it covers.
type state struct {
	Version int `json:"version"`
	// Namespace and Index tell the bridge from a later one of the same name.
	Namespace uint64 `json:"namespace"`
	Index     int    `json:"index"`
	// Programs are the IDs of the eBPF programs that may be attached.
	Programs []uint32 `json:"programs"`
	// Settings and VLANs are as they were before the first start.
	Settings savedSettings            `json:"settings"`
	VLANs    map[uint16]savedSettings `json:"vlans,omitempty"`
	// Marks is sorted by port and VLAN.
	Marks []savedMark `json:"marks,omitempty"`
}

// savedSettings holds the options that snoopd may change.
type savedSettings struct {
	Snooping             bool  `json:"snooping"`
	Querier              bool  `json:"querier"`
	VLANSnooping         bool  `json:"vlan_snooping"`
	HashMax              int   `json:"hash_max"`
	MembershipIntervalMS int64 `json:"membership_interval_ms"`
	QuerierIntervalMS    int64 `json:"querier_interval_ms"`
}

// savedMark is a port whose mcast_router snoopd has changed in a VLAN.
type savedMark struct {
	Port       int            `json:"port"`
	VLAN       uint16         `json:"vlan"`
	Base       mdb.RouterMode `json:"base"`
	RouterIPv4 bool           `json:"router_ipv4,omitempty"`
	RouterIPv6 bool           `json:"router_ipv6,omitempty"`
}

func save(s mdb.Settings) savedSettings {
	return savedSettings{s.Snooping, s.Querier, s.VLANSnooping, s.HashMax, s.MembershipInterval.Milliseconds(), s.QuerierInterval.Milliseconds()}
}

func (s savedSettings) impossible() bool {
	return s == savedSettings{} || min(s.MembershipIntervalMS, s.QuerierIntervalMS) < 0 ||
		max(s.MembershipIntervalMS, s.QuerierIntervalMS) > time.Duration(math.MaxInt64).Milliseconds()
}

// over returns the current settings with the saved options put back.
func (s savedSettings) over(current mdb.Settings) mdb.Settings {
	current.Snooping, current.Querier, current.VLANSnooping, current.HashMax = s.Snooping, s.Querier, s.VLANSnooping, s.HashMax
	current.MembershipInterval = time.Duration(s.MembershipIntervalMS) * time.Millisecond
	current.QuerierInterval = time.Duration(s.QuerierIntervalMS) * time.Millisecond
	return current
}

// rememberVLAN saves a VLAN's settings, and reports whether it had none.
func (s *state) rememberVLAN(id uint16, settings mdb.Settings) bool {
	if _, known := s.VLANs[id]; known {
		return false
	}
	if s.VLANs == nil {
		s.VLANs = map[uint16]savedSettings{}
	}
	s.VLANs[id] = save(settings)
	return true
}

func compareMarks(a, b savedMark) int {
	return cmp.Or(cmp.Compare(a.Port, b.Port), cmp.Compare(a.VLAN, b.VLAN))
}

func (s *state) mark(port int, vlan uint16) *savedMark {
	if i, found := slices.BinarySearchFunc(s.Marks, savedMark{Port: port, VLAN: vlan}, compareMarks); found {
		return &s.Marks[i]
	}
	return nil
}

// A device's name holds no slash, and the suffixes keep it from being "." or "..".
func statePath(runDir, bridge string) string   { return filepath.Join(runDir, bridge+".state") }
func journalPath(runDir, bridge string) string { return filepath.Join(runDir, bridge+".entries") }

func hasState(runDir, bridge string) bool {
	_, err := os.Stat(statePath(runDir, bridge))
	return err == nil
}

func parseState(data []byte) (*state, error) {
	var s state
	if err := json.Unmarshal(data, &s); err != nil {
		return nil, err
	}
	if s.Version != stateVersion {
		return nil, fmt.Errorf("it has version %d, and this snoopd reads version %d", s.Version, stateVersion)
	}
	if s.Index <= 0 || s.Settings.impossible() || slices.ContainsFunc(slices.Collect(maps.Values(s.VLANs)), savedSettings.impossible) ||
		slices.ContainsFunc(s.Marks, func(m savedMark) bool { return m.Base > mdb.RouterTemporary }) {
		return nil, errors.New("it holds values that no bridge can have")
	}
	sortMarks(s.Marks)
	return &s, nil
}

func readState(path string) (*state, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxStateSize))
	if err != nil {
		return nil, err
	}
	return parseState(data)
}

// openState takes over a predecessor's state, or records the bridge as it is.
func (b *bridge) openState() error {
	var namespace unix.Stat_t
	_ = unix.Stat("/proc/self/ns/net", &namespace) // without /proc, the index alone has to do

	path := statePath(b.options.RunDir, b.link.Name)
	found, err := readState(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		aside := path + ".damaged"
		b.log.Warn("the state file is damaged and was set aside; a stop will restore the settings as they are now",
			"file", path, "kept", aside, "error", errors.Join(err, os.Rename(path, aside)))
	}
	b.inherited = err == nil && found.Index == b.link.Index && found.Namespace == namespace.Ino
	if !b.inherited {
		found = &state{Version: stateVersion, Namespace: namespace.Ino, Index: b.link.Index, Settings: save(b.settings)}
	}
	found.Programs = append(found.Programs, b.programs.IDs()...)
	if err := writeState(path, found); err != nil {
		return fmt.Errorf("save the state of %s: %w (--run-dir must be writable)", b.link.Name, err)
	}
	b.state = found
	if !b.canReplace {
		b.journal, err = openJournal(journalPath(b.options.RunDir, b.link.Name), b.link.Index)
		return err
	}
	return nil
}

func (b *bridge) saveState() error {
	b.stateChanged = false
	b.state.Marks = b.state.Marks[:0]
	for s := range b.allSegments {
		if s.written != s.base {
			b.state.Marks = append(b.state.Marks, savedMark{s.port.index, s.vlan.id, s.base, s.router[wire.IPv4], s.router[wire.IPv6]})
		}
	}
	sortMarks(b.state.Marks)
	return writeState(statePath(b.options.RunDir, b.link.Name), b.state)
}

func writeState(path string, s *state) error {
	data, err := json.Marshal(s)
	if err != nil {
		return err
	}
	return replaceFile(path, append(data, '\n'))
}

// replaceFile is atomic against the death of the process. It does not sync,
// since the kernel's state does not outlive the machine either.
func replaceFile(path string, data []byte) error {
	if err := os.WriteFile(path+".new", data, 0o600); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

func (b *bridge) removeState() error {
	var errs []error
	paths := []string{journalPath(b.options.RunDir, b.link.Name), statePath(b.options.RunDir, b.link.Name)}
	if b.stranded {
		paths = paths[1:]
	}
	for _, path := range paths {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

func sortMarks(marks []savedMark) {
	sort.Slice(marks, func(i, j int) bool { return compareMarks(marks[i], marks[j]) < 0 })
}
