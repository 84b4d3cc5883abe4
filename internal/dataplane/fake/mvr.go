package fake

import (
	"net/netip"

	"github.com/snoopd/snoopd/bpf"
)

// SetCopies implements dataplane.Programs.
func (p *Process) SetCopies(group netip.Addr, copies []bpf.Copy) error {
	err := p.writeMap(Call{Name: "SetCopies"}, func(m *programs) { m.copies[group] = copies })
	if err != nil && !p.Stopped() {
		delete(p.programs.copies, group)
	}
	return err
}

// Copies returns those that the programs make of a flow for other VLANs. They never ask the bridge.
func (k *Kernel) Copies(f Flow) (sent []bpf.Copy) {
	p := k.hooks[f.From].enter
	if p == nil {
		return nil
	}
	from := p.ports[f.From].Config
	if from.SourceVLAN == 0 || from.SourceVLAN != f.VLAN || from.CopiesNeedRules && !p.rulesHold(k.now) {
		return nil
	}
	for _, c := range p.copies[f.Group] {
		out := k.hooks[c.Port].leave
		if out != nil && c.Passes(f.Source) && (!from.Isolated || !out.ports[c.Port].Config.Isolated) &&
			k.letsOut(Flow{f.From, c.VLAN, f.Group, f.Source}, c.Port) {
			sent = append(sent, c)
		}
	}
	return sent
}
