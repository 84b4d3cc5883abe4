package ports

// This file tells the ports of a switch chip from those of a network card, which may report a switch ID too.

const (
	kindDSA = "dsa"
	// maxStack is the deepest that the kernel stacks devices.
	maxStack = 8
)

func (l *link) isSwitchPort() bool { return l.kind == kindDSA || l.switchID != "" }

// switchPortsBelow returns the device itself, or those below its bonds and VLAN devices, that name a switch.
func (m *model) switchPortsBelow(d *device, depth int) (found []*device) {
	switch {
	case d == nil || depth > maxStack:
	case d.isSwitchPort():
		return []*device{d}
	case d.parent != 0:
		return m.switchPortsBelow(m.devices[d.parent], depth+1)
	default:
		for _, index := range m.slaves[d.index] {
			found = append(found, m.switchPortsBelow(m.devices[index], depth+1)...)
		}
	}
	return found
}

// findChip marks the ports of DSA, and those that a switch joins to another port of the bridge.
func (m *model) findChip(b *Bridge) {
	if !m.sawSwitch {
		return
	}
	below := make([][]*device, len(b.Ports))
	for i := range b.Ports {
		below[i] = m.switchPortsBelow(m.devices[b.Ports[i].Index], 0)
	}
	var chip []*device
	for i := range b.Ports {
		for j := range b.Ports {
			b.Ports[i].Offloaded = b.Ports[i].Offloaded || formChip(below[i], below[j], i == j)
		}
		if b.Ports[i].Offloaded {
			chip = append(chip, m.devices[b.Ports[i].Index])
		}
	}
	b.OwnChip = len(chip) > 0 && m.isOwnChip(b.Index, chip)
}

func formChip(these, those []*device, samePort bool) bool {
	for _, a := range these {
		for _, b := range those {
			if a.kind == kindDSA || !samePort && a != b && a.switchID == b.switchID {
				return true
			}
		}
	}
	return false
}

func (m *model) isOwnChip(bridge int, ports []*device) bool {
	id := ports[0].switchID
	for _, d := range ports {
		if d.switchID != id || id == "" {
			return false
		}
	}
	for _, d := range m.devices {
		if d.master == 0 || d.master == bridge {
			continue
		}
		for _, other := range m.switchPortsBelow(d, 0) {
			if other.switchID == id {
				return false
			}
		}
	}
	return true
}

// touchChips makes every bridge dirty if a device with a switch below it has moved.
func (m *model) touchChips(old, now *link) {
	m.sawSwitch = m.sawSwitch || now.isSwitchPort()
	moved := old.master != now.master || old.bond != now.bond || old.parent != now.parent || old.switchID != now.switchID
	if !m.sawSwitch || !moved || !old.isSwitchPort() && len(m.switchPortsBelow(m.devices[now.index], 0)) == 0 {
		return
	}
	for index := range m.published {
		m.touchBridges(&link{master: index})
	}
}
