package reconcile

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/bpf"
	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/mdb"
)

// maxMACWrites bounds one batch. A further reading finds what is left.
const maxMACWrites = 4 * stepBudget

// macs keeps the entries for MAC addresses. They are few and seldom change, so
// whatever may have touched them has the kernel's list read and compared whole.
type macs struct {
	// ownMACs is what the file lists. Any other entry is the operator's.
	ownMACs map[bpf.MACKey]bool
	// macsUnsaved tells that the file may differ from it.
	macsUnsaved bool
	// foundMACs is the reading that has yet to be acted on.
	foundMACs map[bpf.MACKey]bool
	macsTimer timer
	boxMACs
}

// checkMACs costs a bridge without such entries nothing.
func (r *Bridge) checkMACs() {
	if r.Plan.Stage() != plan.Snooping && r.Plan.Stage() != plan.Emptying {
		return
	}
	if len(r.ownMACs) > 0 || r.Plan.ListsMACs() || r.macsUnsaved {
		r.read(&r.macsRead)
	} else if r.Plan.KnowsMACs() {
		r.Plan.SetKernelMACs(nil)
	}
}

func (r *Bridge) checkMACsSoon() { r.within(resyncDelay, &r.macsTimer, r.checkMACs) }

func (r *Bridge) haveMACs(found *dataplane.Reading) {
	r.foundMACs, r.operatorsInBox = map[bpf.MACKey]bool{}, nil
	for i := range found.MACs {
		entry := &found.MACs[i]
		key := macKeyOf(entry)
		if r.foundMACs[key] = true; entry.Protocol == dataplane.Protocol && !r.ownMACs[key] {
			r.ownMACs[key], r.macsUnsaved = true, true // the file was lost
		}
		r.noteBoxMAC(key, true)
		if entry.Offloaded && entry.Port != r.index && !r.Plan.OnChip(entry.Port) && !r.stopping {
			r.Plan.ProveChip(r.now, entry.Port)
			r.stateChanged = true
		}
	}
}

// observeMAC takes an event about such an entry.
func (r *Bridge) observeMAC(event mdb.Event) {
	key := macKeyOf(event.Entry)
	if r.noteBoxMAC(key, !event.Deleted); event.Deleted && r.ownMACs[key] {
		r.oweBox(key)
	}
	r.Plan.SeeMACEntry()
	r.checkMACsSoon()
}

func macKeyOf(e *mdb.Entry) bpf.MACKey { return bpf.MACKey{Port: e.Port, VLAN: e.VLAN, MAC: e.MAC} }

// writeMACs comes after the settings, since the kernel takes no write while snooping is off.
func (r *Bridge) writeMACs() {
	present := r.foundMACs
	if present == nil || r.stopping && r.settingsRead.busy() {
		return
	}
	r.foundMACs, r.again = nil, true
	if stage := r.Plan.Stage(); stage != plan.Snooping && stage != plan.Emptying || !r.reported.Up {
		return // the bridge's coming up has the table read again
	}
	r.Plan.SetKernelMACs(present)
	added, deleted := r.compareMACs(present)
	claimed := map[bpf.MACKey]bool{}
	for _, key := range added {
		if !r.ownMACs[key] {
			r.ownMACs[key], claimed[key], r.macsUnsaved = true, true, true
		}
	}
	if !r.saveMACs() {
		// Without an entry the frames flood, which does less harm than one that nobody would delete.
		for key := range claimed {
			delete(r.ownMACs, key)
		}
		added = nil
	}
	if len(added)+len(deleted) > 0 {
		r.commitMACs(added, deleted, claimed, present)
		r.saveMACs()
	}
	r.Plan.SetKernelMACs(present)
}

func (r *Bridge) compareMACs(present map[bpf.MACKey]bool) (added, deleted []bpf.MACKey) {
	wanted := r.Plan.MACEntries()
	for key := range wanted {
		if !present[key] {
			added = append(added, key)
		}
	}
	for key := range r.ownMACs {
		// One from before filtering has to stay. The kernel would take its VLAN 0 for all the others.
		if !wanted[key] && (key.VLAN != 0 || !r.reported.VLANFiltering) {
			deleted = append(deleted, key)
		}
	}
	if len(added) > maxMACWrites || len(deleted) > maxMACWrites {
		r.read(&r.macsRead)
	}
	return added[:min(len(added), maxMACWrites)], deleted[:min(len(deleted), maxMACWrites)]
}

func (r *Bridge) macEntry(key bpf.MACKey) mdb.Entry {
	entry := mdb.Entry{Bridge: r.index, Port: key.Port, VLAN: key.VLAN, MAC: key.MAC, Permanent: true}
	if r.canReplace {
		entry.Protocol = dataplane.Protocol
	}
	return entry
}

// batchMACs works round the kernel, which silently drops the box's entry with any port's, and does
// not tell a switch chip. So that one, whoever made it, is deleted first, and added again if it is to stay.
func (r *Bridge) batchMACs(added, deleted []bpf.MACKey, present map[bpf.MACKey]bool) {
	staysInBox, untried := map[bpf.MACKey]bool{}, false
	for _, key := range deleted {
		box := bpf.MACKey{Port: r.index, VLAN: key.VLAN, MAC: key.MAC}
		if stays, seen := staysInBox[box]; key == box || present[box] {
			staysInBox[box] = key != box && (stays || !seen)
		}
	}
	for box := range staysInBox {
		r.kernel.Delete(r.macEntry(box))
	}
	for _, key := range added {
		if key.Port == r.index {
			staysInBox[key] = true
		} else {
			r.kernel.Add(r.macEntry(key))
			untried = untried || r.Plan.MayBeChip(key.Port)
		}
	}
	for _, key := range deleted {
		if key.Port != r.index {
			r.kernel.Delete(r.macEntry(key))
		}
	}
	for box, stays := range staysInBox {
		if stays {
			r.kernel.Add(r.macEntry(box))
		}
	}
	for _, key := range deleted {
		r.oweBox(key)
	}
	if untried { // an offload flag may yet show a chip
		r.within(offloadDelay, nil, r.checkMACs)
		r.within(offloadPatience, nil, r.checkMACs)
	}
}

// commitMACs brings ownMACs and present up to date with its writes.
func (r *Bridge) commitMACs(added, deleted []bpf.MACKey, claimed, present map[bpf.MACKey]bool) {
	if r.uncommitted {
		r.commit()
	}
	r.batchMACs(added, deleted, present)
	r.budget -= (len(added) + len(deleted)) * entryCost
	r.macsRead.outdated = true
	const what = "cannot write an entry for a MAC address"
	failures, err := r.kernel.Commit()
	if !r.check(what, err, r.checkMACs) {
		return
	}
	var failure error
	refused := map[bpf.MACKey]bool{}
	for i := range failures {
		key, err := macKeyOf(&failures[i].Entry), failures[i].Err
		switch deletion := failures[i].Op == mdb.OpDelete; {
		case deletion && (isGone(err) || errors.Is(err, unix.EINVAL) && !present[key]):
		case errors.Is(err, unix.EEXIST):
			r.checkMACsSoon() // Linux 6.1 lists nothing while snooping is off
			if claimed[key] { // it is the operator's
				delete(r.ownMACs, key)
				r.macsUnsaved = true
			}
		default:
			if refused[key] = true; !isGone(err) {
				failure = err
			}
		}
	}
	r.check(what, failure, r.checkMACs)
	for _, key := range added {
		if !refused[key] {
			present[key] = true
		}
	}
	for _, key := range deleted {
		if !refused[key] {
			delete(present, key)
			delete(r.ownMACs, key)
			r.macsUnsaved = true
		}
	}
}

func (r *Bridge) saveMACs() bool {
	if !r.macsUnsaved {
		return true
	}
	err := undo.WriteMACs(r.options.Files, r.Plan.Topology().Name, r.index, r.ownMACs)
	r.macsUnsaved = err != nil
	return r.check("cannot list the entries for MAC addresses", err, r.checkMACs)
}

// forgetMACs is for a bridge that has taken its entries with it.
func (r *Bridge) forgetMACs() error {
	if !r.gone || len(r.ownMACs) == 0 {
		return nil
	}
	return undo.WriteMACs(r.options.Files, r.Plan.Topology().Name, r.index, nil)
}
