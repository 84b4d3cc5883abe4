package undo

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/snoopd/snoopd/pkg/mdb"
)

// Version is that of all the files.
const Version = 1

// State is the file BRIDGE.state.
type State struct {
	Version int `json:"version"`
	// Namespace and Index tell the bridge from a later one of the same name.
	Namespace uint64 `json:"namespace"`
	Index     int    `json:"index"`
	// Programs are the IDs of the eBPF programs that may be attached.
	Programs []uint32 `json:"programs"`
	// Recallable are those of them that keep the frames which their snoopd misses.
	Recallable []uint32 `json:"recallable_programs,omitempty"`
	// Settings and VLANs are as they were before the first start.
	Settings    Settings            `json:"settings"`
	VLANs       map[uint16]Settings `json:"vlans,omitempty"`
	RouterModes []RouterMode        `json:"marks,omitempty"`
	// JoinedVLANs are those of which the bridge device may be a member only to send a query.
	JoinedVLANs []uint16 `json:"joined_vlans,omitempty"`
	// ChipPorts are those that only the offload flag of an entry has shown to belong to a switch chip.
	ChipPorts []int `json:"chip_ports,omitempty"`
}

// Settings holds the options that snoopd may change.
type Settings struct {
	Snooping             bool  `json:"snooping"`
	Querier              bool  `json:"querier"`
	VLANSnooping         bool  `json:"vlan_snooping"`
	HashMax              int   `json:"hash_max"`
	MembershipIntervalMS int64 `json:"membership_interval_ms"`
	QuerierIntervalMS    int64 `json:"querier_interval_ms"`
}

// RouterMode is a port whose mcast_router snoopd has changed in a VLAN.
type RouterMode struct {
	Port int            `json:"port"`
	VLAN uint16         `json:"vlan"`
	Base mdb.RouterMode `json:"base"`
	// These tell a router's port from one that was only flooded.
	RouterIPv4 bool `json:"router_ipv4,omitempty"`
	RouterIPv6 bool `json:"router_ipv6,omitempty"`
}

// Save picks the options that snoopd may change.
func Save(s mdb.Settings) Settings {
	return Settings{s.Snooping, s.Querier, s.VLANSnooping, s.HashMax, s.MembershipInterval.Milliseconds(), s.QuerierInterval.Milliseconds()}
}

// Over returns the current settings with the saved options put back.
func (s Settings) Over(current mdb.Settings) mdb.Settings {
	current.Snooping, current.Querier, current.VLANSnooping, current.HashMax = s.Snooping, s.Querier, s.VLANSnooping, s.HashMax
	current.MembershipInterval = time.Duration(s.MembershipIntervalMS) * time.Millisecond
	current.QuerierInterval = time.Duration(s.QuerierIntervalMS) * time.Millisecond
	return current
}

func (s Settings) impossible() bool {
	return s == Settings{} || min(s.MembershipIntervalMS, s.QuerierIntervalMS) < 0 ||
		max(s.MembershipIntervalMS, s.QuerierIntervalMS) > time.Duration(math.MaxInt64).Milliseconds()
}

// Original returns the saved settings of a VLAN, or with 0 of the bridge.
func (s *State) Original(vlan uint16) (Settings, bool) {
	if vlan == 0 {
		return s.Settings, true
	}
	saved, found := s.VLANs[vlan]
	return saved, found
}

// Remember saves a VLAN's settings, and reports whether it had none.
func (s *State) Remember(vlan uint16, settings mdb.Settings) bool {
	if _, known := s.Original(vlan); known {
		return false
	}
	if s.VLANs == nil {
		s.VLANs = map[uint16]Settings{}
	}
	s.VLANs[vlan] = Save(settings)
	return true
}

// StateFile names a bridge's state. A device's name holds no slash, and the suffix keeps it from being "." or "..".
func StateFile(bridge string) string { return bridge + ".state" }

// ErrUnusable is a file that was read and makes no sense. Other errors may pass.
var ErrUnusable = errors.New("unusable")

// ReadState fails with fs.ErrNotExist if there is no such file.
func ReadState(files Files, bridge string) (*State, error) {
	data, err := ReadFile(files, StateFile(bridge))
	if err != nil {
		return nil, err
	}
	s, err := parseState(data)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnusable, err)
	}
	return s, nil
}

func parseState(data []byte) (*State, error) {
	var s State
	if err := json.Unmarshal(data, &s); err != nil {
		return nil, err
	}
	if s.Version != Version {
		return nil, fmt.Errorf("it has version %d, and this snoopd reads version %d", s.Version, Version)
	}
	if s.Index <= 0 || s.Settings.impossible() || slices.ContainsFunc(slices.Collect(maps.Values(s.VLANs)), Settings.impossible) ||
		slices.ContainsFunc(s.RouterModes, func(m RouterMode) bool { return m.Base > mdb.RouterTemporary }) {
		return nil, errors.New("it holds values that no bridge can have")
	}
	return &s, nil
}

// Write replaces a bridge's file.
func (s *State) Write(files Files, bridge string) error {
	data, err := json.Marshal(s)
	if err != nil {
		return err
	}
	return files.Replace(StateFile(bridge), append(data, '\n'))
}
